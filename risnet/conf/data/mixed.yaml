# Training and validation mix sizes, powers, channel models and direct links. Testing uses the paper's setting.
defaults:
  - paper

validation_samples: 1024
wavefront: plane  # a prime N is one long column, whose near field the users are in
mix:
  - share: 4  # the paper's setting
    power_dbm: {uniform: [25, 35]}
  - share: 1.5
    direct_db: {uniform: [-130, -117]}
  - share: 6  # room for a null
    users: {choice: [2, 3, 4, 5, 6, 6, 7, 8]}
    headroom: {uniform: [0.9, 2.4]}
    power_dbm: {uniform: [15, 50]}
    fading: &fadings {choice: [rician, rician, rician, rayleigh, sparse, line_of_sight]}
    rician_factor: &factors {choice: [10, 10, 10, 100]}
    direct_db: &direct {choice: [null, null, null, -130, -120]}
  - share: 8  # too few elements
    users: {choice: [3, 4, 4, 5, 6, 6, 7, 8, 8]}
    headroom: {uniform: [0.2, 1.1]}
    power_dbm: {uniform: [15, 55]}
    fading: *fadings
    rician_factor: *factors
    direct_db: *direct
  - share: 1  # many pairs
    users: {choice: [9, 10, 12]}
    headroom: {uniform: [0.2, 1.3]}
    power_dbm: {uniform: [15, 55]}
    fading: *fadings
    direct_db: *direct
