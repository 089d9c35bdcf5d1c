# A learned start, trained through unrolled AP with its own learnable step sizes and momenta.
init:
  _target_: risnet.LearnedInit
  steps: 16
  user_width: 48
  element_width: 24
  refresh_every: 6
unrolled:
  _target_: risnet.UnrolledAP
  steps: 16
  step_size: 1.0
  momentum: 0.5
  learnable: true
  backward_steps: null
  checkpoint_every: null
