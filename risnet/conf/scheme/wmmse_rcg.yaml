# A downlink by WMMSE, alternating with RCG on the phases.
wmmse_rcg:
  init: {_target_: risnet.RandomInit, seed: 0}
  alternate:
    _target_: risnet.AlternatingOptimization
    stage: {_target_: risnet.RiemannianCG, max_iterations: 10}
    max_iterations: 100
