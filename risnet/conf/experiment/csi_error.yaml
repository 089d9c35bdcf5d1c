# @package _global_
# Fine-tunes the released sum-rate model on estimates, scored on the true channels.
defaults:
  - override /model: error_aware
  - override /scheme: [sum_rate_balanced, error_aware]

data:
  csi_error: 0.1
  samples: 256
baselines: [sum_rate_balanced, error_aware]
learning_rate: 0.001
steps_per_epoch: 100
