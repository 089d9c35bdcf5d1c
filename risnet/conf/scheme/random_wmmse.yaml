# Random phases, with the WMMSE precoder.
random_wmmse:
  init: {_target_: risnet.RandomInit, seed: 0}
  precoder: {_target_: risnet.WMMSE}
