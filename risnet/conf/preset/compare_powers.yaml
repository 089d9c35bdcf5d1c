# @package _global_
# What risnet-compare takes by default when the radios report powers.
defaults:
  - override /scheme: [closed_loop, sum_rate_balanced, best_random, greedy_flips, sample_means, beam_sweep]
