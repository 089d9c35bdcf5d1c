# @package _global_
# One link's power against the number of readings, beside the methods that labs use.
defaults:
  - /scheme@figure.schemes: [closed_loop, pretrained_powers, best_random, greedy_flips, sample_means, beam_sweep]
  - _self_
  - override /data: link

data:
  samples: ${figure.trials.${size}}
surface:
  bits: 1
figure:
  trials: {default: 128, paper: 1000}
  axes:
    frames:
      key: data.frames
      values: [4, 8, 12, 16, 24, 32, 48, 64]
  plot:
    x: data.frames
    y: snr_db
    title: null  # the settings that all points share
