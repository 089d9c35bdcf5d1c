# @package _global_
# Trains one policy for 1 to 9 complex gains of a single link, on data.path=FILE or else on data=link.
# Validation and the closing table are at data.frames. For another array than 8 x 8, give model.policy.elements.
defaults:
  - override /data: link
  - override /model: pilot_policy
  - override /optimizer: adamw
  - override /scheme: [site_lmmse]

objective: received_power
data:
  frames: 3
  feedback: gain
  samples: 2048
  validation_samples: 2048
model:
  policy:
    users: 1
    elements: [8, 8]
    least_frames: 1
    horizon: 9
    width: 64
    one_link: true
baselines: [site_lmmse]
learning_rate: 0.005
optimizer:
  weight_decay: 0.1
batch_size: 160
oversampling: 8
steps_per_epoch: 2400
trainer:
  max_epochs: 10
  max_time: "00:00:19:00"  # for a slow machine
