# risnet.minimize_power at balanced effort. It needs the key rates.
min_power_balanced:
  solver: {_target_: risnet.solver, objective: min_power, effort: balanced}
