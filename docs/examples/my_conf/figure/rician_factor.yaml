# @package _global_
defaults:
  - /scheme@figure.schemes: [eigen_ap, nulling]
  - _self_

data: {users: 4, elements: 36, samples: 32}
figure:
  axes:
    factor: {key: data.rician_factor, values: [1, 10, 100]}
  plot: {x: data.rician_factor, y: sum_rate, log_x: true}
