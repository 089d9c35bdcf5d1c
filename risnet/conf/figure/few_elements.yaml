# @package _global_
# The sum rate of eight pairs against N, from far too few elements for a null to more than enough.
defaults:
  - /scheme@figure.schemes: [eigen_ap_rcg, random_rcg, pretrained_sum_rate, sum_rate_balanced, subset_search]
  - _self_

data:
  samples: ${figure.trials.${size}}
  power_dbm: 40
figure:
  trials: {default: 32, paper: 500}
  axes:
    elements:
      key: data.elements
      values: [[8, 3], [8, 4], [8, 6], [8, 8], [8, 10], [8, 12], [8, 14], [8, 16], [8, 18]]
  plot:
    x: elements
    y: sum_rate
    mark_null: true
    title: null  # the settings that all points share
