# Generated channels in the paper's geometry. See risnet.Scenario.
_target_: risnet.experiments.data.GeneratedChannels
users: 8
elements: 144      # or [per row, rows]
surplus: null      # if set, N = 2K(K-1) + surplus
headroom: null     # if set, N = 2K(K-1) * headroom
linear: false
fading: rician     # rician, line_of_sight, rayleigh or sparse
rician_factor: 10
paths: 5
direct_db: null    # such as -120; null blocks the direct links
power_dbm: 30
noise_dbm: -100
csi_error: null    # schemes see estimates with this error, and are scored on the true channels

samples: 128       # to test, compare or solve
validation_samples: 64
seed: 0
mix: null          # scenarios to train and validate on; see mixed.yaml
