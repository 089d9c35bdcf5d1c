# @package _global_
# The probability of nulling against N, at four strengths of the direct links.
defaults:
  - /scheme@figure.schemes: [random_ap]
  - /scheme@figure.ours: [nulling]
  - _self_

data:
  samples: ${figure.trials.${size}}
  users: 7
  linear: true
  wavefront: plane  # as in the paper, though a long array has its users in the near field
figure:
  trials: {default: 96, paper: 500}
  axes:
    direct:
      key: data.direct_db
      values: [null, -130, -123, -120]
    elements:
      key: data.elements
      values: ${.${size}}
      default: [80, 84, 88, 92, 96, 100, 110, 120, 135, 150]
      paper: [80, 82, 84, 86, 88, 90, 92, 94, 96, 98, 100, 110, 120, 130, 140, 150, 160, 170, 180, 190, 200]
  plot:
    x: elements
    y: nulled_fraction
    series: [data.direct_db]
    title: null  # the settings that all points share
