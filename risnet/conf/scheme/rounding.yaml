# The continuous sum-rate answer, rounded to `bits`.
rounding:
  solver: {_target_: risnet.solver, objective: sum_rate}
  round: {_target_: risnet.Rounding, bits: "${bits}"}
