# risnet.maximize_sum_rate with `bits`.
discrete_balanced:
  solver: {_target_: risnet.solver, objective: sum_rate, bits: "${bits}"}
