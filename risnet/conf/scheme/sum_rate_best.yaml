# risnet.maximize_sum_rate at best effort.
sum_rate_best:
  solver: {_target_: risnet.solver, objective: sum_rate, effort: best}
