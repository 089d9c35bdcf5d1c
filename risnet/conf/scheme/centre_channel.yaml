# One setting that is chosen for the centre subcarrier alone.
centre_channel:
  solver:
    _target_: risnet.solvers.composition.held.OnCentreChannel
    stage: {_target_: risnet.solver, objective: sum_rate, shared: null}
