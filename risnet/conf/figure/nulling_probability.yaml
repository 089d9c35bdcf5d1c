# @package _global_
# The probability of nulling against N.
defaults:
  - /scheme@figure.schemes: [random_ap]
  - /scheme@figure.ours: [nulling]
  - _self_

data:
  samples: ${figure.trials.${size}}
  linear: true
  wavefront: plane  # as in the paper, though a long array has its users in the near field
figure:
  trials: {default: 32, paper: 500}
  axes:
    users:
      key: data.users
      values: [2, 3, 4, 5, 6, 7, 8, 9, 10]
    surplus:
      key: data.surplus
      values: ${.${size}}
      default: [-3, 0, 1, 2, 4, 6, 9, 14]
      paper: [-20, -10, -5, -3, -2, -1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 17, 20]
  plot:
    x: elements
    y: nulled_fraction
    series: [data.users]
    title: null  # the settings that all points share
