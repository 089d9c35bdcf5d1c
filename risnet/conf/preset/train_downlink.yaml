# @package _global_
# What risnet-train takes by default when the data is a downlink.
defaults:
  - override /model: downlink
  - override /scheme: [no_surface, random_wmmse, zero_forcing, wmmse_rcg, wmmse_fp, unrolled_downlink]

baselines: [wmmse_rcg, wmmse_fp, unrolled_downlink]
