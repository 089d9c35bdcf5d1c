# AP as a heavy-ball method.
momentum_ap:
  init: {_target_: risnet.EigenInit}
  ap: {_target_: risnet.MomentumAP}
