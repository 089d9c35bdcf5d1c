# @package _global_
# What risnet-compare takes by default for users with several antennas, and for the newer surfaces.
defaults:
  - override /scheme: [sum_rate_balanced, sum_rate_fast, min_rate_balanced]
