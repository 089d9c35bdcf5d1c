# Penalty SCA for the minimum rate. Needs the extra `convex`.
sca:
  init: {_target_: risnet.RandomInit, seed: 0}
  sca: {_target_: risnet.PenaltySCA}
