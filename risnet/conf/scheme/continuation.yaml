# The sum rate from four random starts, with the noise lowered gradually.
continuation:
  search: {_target_: risnet.Multistart, starts: 4, stage: {_target_: risnet.GaussNewtonAscent, continuation: 15}}
