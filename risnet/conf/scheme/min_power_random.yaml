# The least power under random phases: the baseline of what setting the surface is worth.
min_power_random:
  power:
    _target_: risnet.solvers.downlink.least_power.AtLeastPower
    stage: {_target_: risnet.RandomInit}
    rates: ${rates}
