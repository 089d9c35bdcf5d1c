# @package _global_
# Trains risnet.pretrained("sum_rate"). All steps go to the initializer, since an exact null costs rate.
defaults:
  - override /data: mixed
  - override /optimizer: adamw

model:
  init:
    steps: 24
    user_width: 96
    subsets: 1
  unrolled: null
baselines: [seeking_ap]
learning_rate: 0.0008
optimizer:
  weight_decay: 0.1  # the gradient says little about the first steps, and this keeps them near the hand-tuned schedule
steps_per_epoch: 1000
trainer:
  max_epochs: 20
  gradient_clip_val: 0.25
