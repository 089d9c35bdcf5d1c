# @package _global_
# The sum rate against N, with ten elements a row.
defaults:
  - /scheme@figure.schemes: [random_ap, eigen_ap, random_rcg, random_ap_rcg, eigen_ap_rcg]
  - /scheme@figure.ours: [nulling, pretrained_sum_rate, sum_rate_balanced]
  - _self_

data:
  samples: ${figure.trials.${size}}
  users: 6
  power_dbm: 35
figure:
  trials: {default: 32, paper: 500}
  axes:
    elements:
      key: data.elements
      values: [[10, 3], [10, 4], [10, 5], [10, 6], [10, 7], [10, 8], [10, 9], [10, 10]]
  plot:
    x: elements
    y: sum_rate
    title: null  # the settings that all points share
