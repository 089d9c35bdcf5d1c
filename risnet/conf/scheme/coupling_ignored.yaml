# risnet.maximize_sum_rate, as if the elements did not couple.
coupling_ignored:
  solver:
    _target_: risnet.experiments.ignoring_coupling.IgnoringCoupling
    stage: {_target_: risnet.solver, objective: sum_rate}
