# risnet.maximize_sum_rate with `bits`, at best effort.
discrete_best:
  solver: {_target_: risnet.solver, objective: sum_rate, effort: best, bits: "${bits}"}
