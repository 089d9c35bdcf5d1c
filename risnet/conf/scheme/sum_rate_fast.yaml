# risnet.maximize_sum_rate at fast effort.
sum_rate_fast:
  solver: {_target_: risnet.solver, objective: sum_rate, effort: fast}
