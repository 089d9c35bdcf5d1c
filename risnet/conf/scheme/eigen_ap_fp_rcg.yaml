# Fractional programming with RCG updates, from a null.
eigen_ap_fp_rcg:
  init: {_target_: risnet.EigenInit}
  ap: {_target_: risnet.AlternatingProjection, max_iterations: 10000}
  fp: {_target_: risnet.FractionalProgramming, inner: rcg}
