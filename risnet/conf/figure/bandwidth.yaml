# @package _global_
# The sum rate against the bandwidth, with one setting for all subcarriers.
defaults:
  - /scheme@figure.schemes: [sum_rate_balanced, centre_channel, each_channel]
  - /scheme@figure.ours: [sum_rate_fast]
  - _self_

data:
  users: 3
  elements: 64
  subcarriers: 32
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 32, paper: 256}
  axes:
    bandwidth:
      key: data.bandwidth
      values: [1.0e+5, 3.0e+5, 1.0e+6, 3.0e+6, 1.0e+7, 3.0e+7, 1.0e+8]
  plot:
    x: data.bandwidth
    y: sum_rate
    log_x: true
    title: null  # the settings that all points share
