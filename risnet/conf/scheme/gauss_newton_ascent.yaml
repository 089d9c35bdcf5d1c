# Signal-seeking AP, then Gauss-Newton steps up the sum rate.
gauss_newton_ascent:
  seek: {_target_: risnet.SignalSeekingAP, steps: 16}
  ascent: {_target_: risnet.GaussNewtonAscent}
