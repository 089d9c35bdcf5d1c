# One step that two small networks steer, then unrolled AP with a learned schedule. AP steps are several times cheaper
# than steered ones, and a schedule costs nothing at run time. The numbers below are where that schedule starts.
init:
  _target_: risnet.LearnedInit
  steps: 1
  user_width: 48
  element_width: 24
  refresh_every: 6
  subsets: 0  # so many choices of the pairs to serve, where there are too few elements for a null
unrolled:
  _target_: risnet.UnrolledAP
  steps: 32
  step_size: 2.0
  momentum: 0.5
  learnable: true
  backward_steps: null
  checkpoint_every: null
  push: 0.6
  knots: 8
  regularization: 40  # 0 aims at an exact null
  starts: 3  # side by side; the first is the initializer's
