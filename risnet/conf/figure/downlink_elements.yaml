# @package _global_
# A downlink's sum rate against N.
defaults:
  - /scheme@figure.schemes: [sum_rate_balanced, wmmse_fp, random_wmmse, no_surface]
  - _self_
  - override /data: downlink

data:
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 64, paper: 500}
  axes:
    elements:
      key: data.elements
      values: [16, 36, 64, 100, 196, 400]
  plot:
    x: data.elements
    y: sum_rate
    title: null  # the settings that all points share
