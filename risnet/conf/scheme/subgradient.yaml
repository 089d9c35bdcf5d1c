# The paper's scheme for the minimum rate.
subgradient:
  init: {_target_: risnet.RandomInit, seed: 0}
  ascent: {_target_: risnet.Subgradient, max_iterations: 10000}
