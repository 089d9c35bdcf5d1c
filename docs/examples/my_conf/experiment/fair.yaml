# @package _global_
defaults:
  - override /data: downlink
  - override /model: elements
  - override /scheme: [sum_rate_fast, min_rate_fast]

objective: my_downlink.fairness
learning_rate: 0.02
data: {users: 2, antennas: 4, elements: 32, direct_loss: null, power_dbm: 20, samples: 128}
trainer: {max_epochs: 2}
