# @package _global_
# A run of a few seconds, to try a config.
defaults:
  - override /scheme: [eigen_ap]

data:
  users: 3
  elements: 20
  samples: 8
  validation_samples: 8
batch_size: 4
steps_per_epoch: 2
trainer:
  max_epochs: 2
  log_every_n_steps: 1
