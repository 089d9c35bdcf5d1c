# @package _global_
# What risnet-compare takes by default for the minimum rate.
defaults:
  - override /scheme: [min_rate_balanced, min_rate_fast, sum_rate_balanced]
