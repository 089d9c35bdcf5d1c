# @package _global_
# The share of channels that are nulled against N, for connected blocks of several sizes.
defaults:
  - /scheme@figure.schemes: [nulling]
  - _self_

data:
  fading: rayleigh
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 16, paper: 200}
  axes:
    blocks:
      key: surface.connected
      values: [1, 2, 4, 8]
    elements:
      key: data.elements
      values: [16, 24, 32, 40, 48, 56, 72, 80, 88, 104, 112, 120, 128]
  plot:
    x: data.elements
    y: nulled_fraction
    series: [surface.connected]
    title: null  # the settings that all points share
