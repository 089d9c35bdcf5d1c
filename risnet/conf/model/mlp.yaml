# A plain perceptron for one K and one N. With data=file, give model.init.users and model.init.elements.
init:
  _target_: risnet.MLPInit
  users: ${data.users}
  elements: ${data.elements}
  width: 256
  depth: 2
unrolled:
  _target_: risnet.UnrolledAP
  steps: 32
  step_size: 2.0
  momentum: 0.6
  learnable: true
  backward_steps: null
  checkpoint_every: null
