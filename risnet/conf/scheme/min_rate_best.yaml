# risnet.maximize_min_rate at best effort.
min_rate_best:
  solver: {_target_: risnet.solver, objective: min_rate, effort: best}
