# A learned start, trained through unrolled AP with its own learnable step sizes and momenta. It is short, so that
# there is much to learn. Its AP steps are small, because full ones dig nulls that cost rate.
init:
  _target_: risnet.LearnedInit
  steps: 12
  user_width: 48
  element_width: 24
  refresh_every: 6
unrolled:
  _target_: risnet.UnrolledAP
  steps: 2
  step_size: 0.15
  momentum: 0.0
  learnable: true
  backward_steps: null
  checkpoint_every: null
