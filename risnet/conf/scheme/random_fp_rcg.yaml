# Fractional programming with RCG updates, from a random start.
random_fp_rcg:
  init: {_target_: risnet.RandomInit, seed: 0}
  fp: {_target_: risnet.FractionalProgramming, inner: rcg}
