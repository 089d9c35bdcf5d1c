# risnet's solver for the run's objective, which may be a function of your own.
maximize:
  solver:
    _target_: risnet.solver
    objective: ${oc.select:objective,sum_rate}
    effort: balanced
    full_power: null  # false lets a base station send with less, for an objective of your own
