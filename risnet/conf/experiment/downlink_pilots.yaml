# @package _global_
# Trains risnet.pretrained("downlink_pilots") for 1 to 40 frames. Validation and the closing table are at data.frames.
defaults:
  - override /data: downlink
  - override /model: pilot_policy
  - override /scheme: [site_lmmse, closed_loop]

data:
  frames: 3
  samples: 1024
  validation_samples: 1024
model:
  policy:
    antennas: ${data.antennas}
    least_frames: 1
    horizon: 40
baselines: [site_lmmse]
learning_rate: 0.002
batch_size: 48
steps_per_epoch: 400
trainer:
  max_epochs: 14
