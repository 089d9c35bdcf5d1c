# The paper's two stages from a random start.
random_ap_rcg:
  init: {_target_: risnet.RandomInit, seed: 0}
  ap: {_target_: risnet.AlternatingProjection, max_iterations: 10000}
  rcg: {_target_: risnet.RiemannianCG, max_iterations: 5000}
