# @package _global_
# The perceptron baseline in the paper's setting.
defaults:
  - override /model: mlp

learning_rate: 0.0005
batch_size: 64
steps_per_epoch: 250
trainer:
  max_epochs: 10
