# @package _global_
# A downlink's least power against N.
defaults:
  - /scheme@figure.schemes: [min_power_balanced, min_power_random]
  - _self_
  - override /data: downlink

rates: 2
data:
  power_dbm: 50  # the most that the base station has
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 64, paper: 500}
  axes:
    elements:
      key: data.elements
      values: [16, 36, 64, 100, 196, 400]
  plot:
    x: data.elements
    y: power_dbm
    title: null  # the settings that all points share
