# @package _global_
# A controller on a drifting channel.
defaults:
  - /scheme@figure.schemes: [closed_loop]
  - _self_

data:
  samples: ${figure.trials.${size}}
  frames: 64
figure:
  trials: {default: 16, paper: 128}
  measure: {_target_: risnet.experiments.tracking.track, drift: 1.0e-4, frames: 368, every: 16}
  plot:
    x: frame
    y: sum_rate
    title: null  # the settings that all points share
