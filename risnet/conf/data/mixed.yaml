# Training and validation mix sizes, powers, channel models and direct links. Testing uses the paper's setting.
defaults:
  - paper

validation_samples: 512
mix:
  - share: 3
    power_dbm: {uniform: [25, 35]}
  - share: 1
    direct_db: {uniform: [-130, -117]}
  - share: 6
    users: {choice: [3, 4, 5, 6, 6, 7, 8]}
    headroom: {uniform: [0.6, 2.4]}
    power_dbm: {uniform: [20, 40]}
    fading: {choice: [rician, rician, rician, rician, rayleigh, sparse]}
    rician_factor: {choice: [10, 10, 10, 100]}
    direct_db: {choice: [null, null, null, -130, -120]}
