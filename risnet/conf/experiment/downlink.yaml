# @package _global_
# Trains the downlink's layer on many sizes and powers.
defaults:
  - override /data: downlink
  - override /model: downlink
  - override /scheme: [unrolled_downlink]

data:
  validation_samples: 1024
  mix:
    - share: 2
      power_dbm: {uniform: [10, 35]}
    - share: 2
      users: {choice: [2, 3, 4, 4, 5]}
      direct_loss: null
      power_dbm: {uniform: [30, 65]}
    - share: 5
      users: {choice: [2, 3, 4, 4, 6, 8]}
      antennas: {choice: [2, 4, 4, 8, 16]}
      elements: {choice: [32, 64, 100, 144]}
      rician_factor: {choice: [0, 1, 10, 10, 10]}
      direct_loss: {choice: [null, [32.6, 36.7], [32.6, 36.7], [42.6, 36.7]]}
      power_dbm: {uniform: [5, 55]}
baselines: [unrolled_downlink]
learning_rate: 0.001
batch_size: 32
steps_per_epoch: 250
trainer:
  max_epochs: 12
