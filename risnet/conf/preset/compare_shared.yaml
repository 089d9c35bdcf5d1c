# @package _global_
# What risnet-compare takes by default when channels share a setting.
defaults:
  - override /scheme: [sum_rate_balanced, sum_rate_fast, centre_channel, each_channel]
