# @package _global_
# Trains a predictor through the solver, for receivers of many speeds. The closing table is at data.speed.
defaults:
  - override /model: predictor
  - override /scheme: [sum_rate_balanced, age_aware, linear_predictor]

data:
  users: 3
  elements: 36
  age: 2
  speed: 15
  samples: 512
  validation_samples: 256
  mix:
    - speed: {uniform: [2, 30]}
baselines: [age_aware, linear_predictor]
learning_rate: 0.005
batch_size: 16
steps_per_epoch: 100
