# @package _global_
# Trains the short model with which maximize_min_rate tries its initial points for a few pairs.
defaults:
  - min_rate
  - _self_

model:
  init:
    steps: 12
