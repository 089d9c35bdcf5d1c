# @package _global_
# What risnet-compare takes by default when schemes see an aged channel.
defaults:
  - override /scheme: [linear_predictor, age_aware, sum_rate_balanced]
