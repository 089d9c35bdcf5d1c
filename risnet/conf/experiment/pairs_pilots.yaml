# @package _global_
# Trains a policy for the paper's pairs, for 8 to 24 frames.
# It loses to the plain controller, scheme=closed_loop, by more than half of the rate. Use that one to set a surface.
defaults:
  - override /model: pilot_policy
  - override /scheme: [sum_rate_fast, closed_loop]

data:
  frames: 16
baselines: [closed_loop]
learning_rate: 0.002
batch_size: 4
steps_per_epoch: 50
trainer:
  max_epochs: 8
