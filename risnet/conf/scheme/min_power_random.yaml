# The least power under random phases: the baseline of what setting the surface is worth.
min_power_random:
  power:
    _target_: risnet.solvers.composition.on_surface.LeastPowerUnder
    stage: {_target_: risnet.RandomInit}
    rates: ${rates}
