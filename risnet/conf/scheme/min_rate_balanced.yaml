# risnet.maximize_min_rate at balanced effort.
min_rate_balanced:
  solver: {_target_: risnet.solver, objective: min_rate, effort: balanced}
