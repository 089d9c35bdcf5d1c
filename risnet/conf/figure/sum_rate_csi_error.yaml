# @package _global_
# The true sum rate against the error of the channel estimates.
defaults:
  - /scheme@figure.schemes: [nulling, sum_rate_balanced, error_aware]
  - /scheme@figure.ours: [pretrained_sum_rate]
  - _self_

data:
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 64, paper: 500}
  axes:
    error:
      key: data.csi_error
      values: [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0]
  plot:
    x: data.csi_error
    y: sum_rate
    log_x: true
    title: null  # the settings that all points share
