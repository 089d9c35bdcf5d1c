# @package _global_
# Trains risnet.pretrained("link_powers") for 2 to 64 readings. Validation and the closing table are at data.frames.
defaults:
  - override /data: link
  - override /model: pilot_policy
  - override /scheme: [closed_loop, beam_sweep]

data:
  frames: 8
  samples: 1024
  validation_samples: 1024
surface:
  bits: 1
model:
  policy:
    least_frames: 2
    horizon: 64
    width: 64
baselines: [closed_loop, beam_sweep]
learning_rate: 0.002
batch_size: 96
steps_per_epoch: 400
trainer:
  max_epochs: 8
