# Levenberg-Marquardt nulling.
gauss_newton_nulling:
  init: {_target_: risnet.EigenInit}
  newton: {_target_: risnet.GaussNewtonNulling}
