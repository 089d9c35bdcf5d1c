# Fractional programming with gradient updates, from a random start.
random_fp_sca:
  init: {_target_: risnet.RandomInit, seed: 0}
  fp: {_target_: risnet.FractionalProgramming, inner: sca}
