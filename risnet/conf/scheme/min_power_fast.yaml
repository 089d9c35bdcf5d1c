# risnet.minimize_power at fast effort. It needs the key rates.
min_power_fast:
  solver: {_target_: risnet.solver, objective: min_power, effort: fast}
