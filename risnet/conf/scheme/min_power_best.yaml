# risnet.minimize_power at best effort. It needs the key rates.
min_power_best:
  solver: {_target_: risnet.solver, objective: min_power, effort: best}
