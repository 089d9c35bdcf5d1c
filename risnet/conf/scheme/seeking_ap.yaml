# Signal-seeking AP, then a full null.
seeking_ap:
  seek: {_target_: risnet.SignalSeekingAP, steps: 16}
  ap: {_target_: risnet.MomentumAP}
