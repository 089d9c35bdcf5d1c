# risnet.maximize_min_rate at fast effort.
min_rate_fast:
  solver: {_target_: risnet.solver, objective: min_rate, effort: fast}
