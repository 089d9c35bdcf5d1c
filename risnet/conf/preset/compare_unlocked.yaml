# @package _global_
# What risnet-compare takes by default when the phases jump from frame to frame.
defaults:
  - override /scheme: [closed_loop, sum_rate_balanced]
