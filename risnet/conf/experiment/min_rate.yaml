# @package _global_
# Trains risnet.pretrained("min_rate").
defaults:
  - override /data: mixed
  - override /scheme: [eigen_ap, subgradient, smoothed_max_min]

objective: min_rate
model:
  init:
    steps: 32
  unrolled: null
data:
  users: 4
  elements: 36
  wavefront: plane  # a prime N is one long column, whose near field the users are in
  mix:
    - share: 4
      elements: {choice: [16, 25, 36, 36]}
      power_dbm: {uniform: [24, 36]}
    - share: 6
      users: {choice: [2, 3, 4, 5, 6, 8]}
      headroom: {uniform: [0.6, 2.2]}
      surplus: 2
      power_dbm: {uniform: [20, 40]}
      fading: {choice: [rician, rician, rician, rician, rayleigh, sparse]}
      direct_db: {choice: [null, null, null, -130, -120]}
baselines: [smoothed_max_min]
learning_rate: 0.002
steps_per_epoch: 250
trainer:
  max_epochs: 20
