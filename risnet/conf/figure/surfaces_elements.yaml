# @package _global_
# A downlink's sum rate against N on the four kinds of surface, at the same total power. The active one takes a tenth of
# it from the base station. The two-sided one serves two of the users through its back, at their mirrored places.
defaults:
  - _self_
  - override /data: downlink

data:
  users: 4
  direct_loss: null
  power_dbm: 30
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 32, paper: 500}
  schemes:
    plain:
      solver: {_target_: risnet.solver, objective: sum_rate}
    connected:
      solver: {_target_: risnet.solver, objective: sum_rate, surface: {connected: 4}}
    two_sided:
      solver: {_target_: risnet.solver, objective: sum_rate, surface: {behind: [2, 3]}}
    active:
      solver:
        _target_: risnet.experiments.equal_power.ActiveAtEqualPower
        share: 0.1
  axes:
    elements:
      key: data.elements
      values: [16, 36, 64, 144, 256, 400]
  plot:
    x: data.elements
    y: sum_rate
    title: null  # the settings that all points share
