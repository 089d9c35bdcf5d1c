# @package _global_
# The minimum rate against the power. Needs the extra `convex`.
defaults:
  - /scheme@figure.schemes: [eigen_ap, sdr, sca, subgradient]
  - /scheme@figure.ours: [pretrained_min_rate, min_rate_balanced]
  - _self_

data:
  samples: ${figure.trials.${size}}
  users: 4
figure:
  trials: {default: 12, paper: 500}
  axes:
    elements:
      key: data.elements
      values: [16, 36]
    power:
      key: data.power_dbm
      values: ${.${size}}
      default: [20, 28, 36]
      paper: [20, 22, 24, 26, 28, 30, 32, 34, 36]
  plot:
    x: data.power_dbm
    y: min_rate
    panels: data.elements
    title: null  # the settings that all points share
