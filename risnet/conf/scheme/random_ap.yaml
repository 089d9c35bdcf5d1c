# The paper's AP from a random start.
random_ap:
  init: {_target_: risnet.RandomInit, seed: 0}
  ap: {_target_: risnet.AlternatingProjection, max_iterations: 10000}
