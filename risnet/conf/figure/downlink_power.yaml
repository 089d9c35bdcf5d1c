# @package _global_
# A downlink's sum rate against the base station's power.
defaults:
  - /scheme@figure.schemes: [sum_rate_balanced, wmmse_rcg, wmmse_fp, zero_forcing, random_wmmse, no_surface]
  - /scheme@figure.ours: [sum_rate_fast]
  - _self_
  - override /data: downlink

data:
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 64, paper: 500}
  axes:
    power:
      key: data.power_dbm
      values: [0, 10, 20, 30, 40]
  plot:
    x: data.power_dbm
    y: sum_rate
    title: null  # the settings that all points share
