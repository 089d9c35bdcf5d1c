# @package _global_
# The true sum rate against the frames of pilots.
defaults:
  - /scheme@figure.schemes: [closed_loop, sum_rate_balanced, shapeless, lmmse, least_squares]
  - _self_

data:
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 16, paper: 1000}
  axes:
    frames:
      key: data.frames
      values: [12, 24, 32, 48, 72, 108, 144, 180]
  plot:
    x: data.frames
    y: sum_rate
    title: null  # the settings that all points share
