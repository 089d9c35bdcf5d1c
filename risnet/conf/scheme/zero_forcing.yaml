# A downlink's optimized phases, with a zero-forcing precoder.
zero_forcing:
  phases: {_target_: risnet.solver, objective: sum_rate}
  precoder: {_target_: risnet.ZeroForcing}
