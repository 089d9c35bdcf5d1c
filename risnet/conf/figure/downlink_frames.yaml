# @package _global_
# The true sum rate against the frames of pilots.
defaults:
  - /scheme@figure.schemes: [pretrained_pilots, site_lmmse, closed_loop, sum_rate_balanced, lmmse]
  - _self_
  - override /data: downlink

data:
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 128, paper: 1000}
  axes:
    frames:
      key: data.frames
      values: [1, 2, 3, 5, 10, 20, 40]
  plot:
    x: data.frames
    y: sum_rate
    title: null  # the settings that all points share
