# The continuous sum-rate answer, then a tabu search at `bits`.
discrete_search:
  solver: {_target_: risnet.solver, objective: sum_rate}
  search: {_target_: risnet.DiscreteSearch, bits: "${bits}"}
