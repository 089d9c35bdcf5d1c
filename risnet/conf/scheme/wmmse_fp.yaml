# A downlink by the fractional programming of Guo, Liang, Chen and Larsson (2020): one cheap step a block.
wmmse_fp:
  init: {_target_: risnet.RandomInit, seed: 0}
  alternate:
    _target_: risnet.AlternatingOptimization
    stage: {_target_: risnet.FractionalProgramming, inner: sca, inner_iterations: 3, max_iterations: 1}
    precoder_steps: 1
    max_iterations: 300
    patience: 10
