# @package _global_
# Trains risnet.pretrained("sum_rate"). All steps go to the initializer, since an exact null costs rate.
defaults:
  - override /data: mixed

model:
  init:
    steps: 24
  unrolled: null
baselines: [seeking_ap]
learning_rate: 0.002
steps_per_epoch: 250
trainer:
  max_epochs: 32
