# @package _global_
# The rate against the receivers' speed, where the channel is two intervals old. checkpoint=FILE adds a predictor.
defaults:
  - /scheme@figure.schemes: [sum_rate_balanced, age_aware, linear_predictor]
  - _self_

data:
  users: 3
  elements: 36
  age: 2
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 256, paper: 2048}
  axes:
    speed:
      key: data.speed
      values: [0, 2, 5, 10, 15, 20, 25, 30]
  plot:
    x: data.speed
    y: sum_rate
    title: null  # the settings that all points share
