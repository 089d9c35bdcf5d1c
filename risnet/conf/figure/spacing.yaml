# @package _global_
# The sum rate against the spacing of dipoles, with their mutual coupling known and ignored.
defaults:
  - /scheme@figure.schemes: [sum_rate_balanced, coupling_ignored]
  - /scheme@figure.ours: [sum_rate_fast]
  - _self_

data:
  users: 4
  elements: 64
  mutual_coupling: dipoles
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 64, paper: 1024}
  axes:
    spacing:
      key: data.spacing
      values: [0.125, 0.25, 0.35, 0.5, 0.7, 1, 2]
  plot:
    x: data.spacing
    y: sum_rate
    log_x: true
    title: null  # the settings that all points share
