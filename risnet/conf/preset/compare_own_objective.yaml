# @package _global_
# What risnet-compare takes by default for an objective of your own.
defaults:
  - override /scheme: [maximize, sum_rate_balanced, min_rate_balanced]
