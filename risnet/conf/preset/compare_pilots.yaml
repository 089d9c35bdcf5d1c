# @package _global_
# What risnet-compare takes by default when schemes see pilots only.
defaults:
  - override /scheme: [closed_loop, sum_rate_balanced, lmmse, least_squares]
