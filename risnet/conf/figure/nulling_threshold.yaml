# @package _global_
# The N below which nulling never succeeds, and above which it does 95% of the time.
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
    fading:
      key: data.fading
      values: [rician, rayleigh, sparse]
    users:
      key: data.users
      values: ${.${size}}
      default: [2, 4, 6, 8, 10]
      paper: [2, 3, 4, 5, 6, 7, 8, 9, 10]
    surplus:
      key: data.surplus
      values: ${.${size}}
      default: [0, 1, 2, 3, 5, 7, 10, 14]
      paper: [-3, -2, -1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20]
  plot:
    kind: thresholds
    x: users
    y: nulled_fraction
    series: [data.fading]
    title: null  # the settings that all points share
