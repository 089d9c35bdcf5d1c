# One unrolled layer for every problem. It is told of the run's surface and shared axes. See risnet.UnrolledAscent.
ascent:
  _target_: risnet.UnrolledAscent
  objective: ${objective}  # for a function of your own, the steps are those of the sum rate
  rates: ${rates}
  steps: 10
  starts: null  # by default 4 for shared pairs, 1 for other pairs, and 2 for all else
  moves: 12     # among finite states
  width: 32
