# @package _global_
# The sum rate against the power, with direct links.
defaults:
  - /scheme@figure.schemes: [random_ap, eigen_ap, random_rcg, random_ap_rcg, eigen_ap_rcg]
  - /scheme@figure.ours: [nulling, pretrained_sum_rate, sum_rate_balanced]
  - _self_

data:
  samples: ${figure.trials.${size}}
  direct_db: -120
figure:
  trials: {default: 24, paper: 500}
  axes:
    power:
      key: data.power_dbm
      values: ${.${size}}
      default: [20, 24, 28, 32, 36]
      paper: [20, 22, 24, 26, 28, 30, 32, 34, 36]
  plot:
    x: data.power_dbm
    y: sum_rate
    title: null  # the settings that all points share
