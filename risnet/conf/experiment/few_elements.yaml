# @package _global_
# Eight pairs on 8 x 8 elements, where a null would need 113. The model learns this one setting from scratch.
defaults:
  - override /scheme: [eigen_ap_rcg, random_rcg, continuation, sum_rate_fast, sum_rate_balanced, subset_search]

data:
  elements: 64
  power_dbm: 40
model:
  init:
    steps: 24
    subsets: 1
  unrolled: null
baselines: [eigen_ap_rcg, continuation, sum_rate_fast]
