# @package _global_
# The sum rate against the resolution of the phases.
defaults:
  - /scheme@figure.schemes: [rounding, discrete_search, discrete_balanced, sum_rate_balanced]
  - /scheme@figure.ours: [discrete_best]
  - _self_

data:
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 32, paper: 500}
  axes:
    bits:
      key: bits
      values: [1, 2, 3, 4, 5, 6]
  plot:
    x: bits
    y: sum_rate
    title: null  # the settings that all points share
