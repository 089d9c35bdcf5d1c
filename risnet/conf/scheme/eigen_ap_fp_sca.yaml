# Fractional programming with gradient updates, from a null.
eigen_ap_fp_sca:
  init: {_target_: risnet.EigenInit}
  ap: {_target_: risnet.AlternatingProjection, max_iterations: 10000}
  fp: {_target_: risnet.FractionalProgramming, inner: sca}
