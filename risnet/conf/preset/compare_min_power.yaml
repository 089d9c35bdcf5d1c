# @package _global_
# What risnet-compare takes by default for the least power.
defaults:
  - override /scheme: [min_power_balanced, min_power_fast, min_power_random]
