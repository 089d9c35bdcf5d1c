# RCG from a random start.
random_rcg:
  init: {_target_: risnet.RandomInit, seed: 0}
  rcg: {_target_: risnet.RiemannianCG, max_iterations: 5000}
