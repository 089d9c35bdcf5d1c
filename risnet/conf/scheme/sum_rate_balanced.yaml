# risnet.maximize_sum_rate at balanced effort.
sum_rate_balanced:
  solver: {_target_: risnet.solver, objective: sum_rate, effort: balanced}
