# @package _global_
# What risnet-compare takes by default when the data is a downlink.
defaults:
  - override /scheme: [sum_rate_balanced, sum_rate_fast, wmmse_rcg, wmmse_fp, zero_forcing, random_wmmse, no_surface]
