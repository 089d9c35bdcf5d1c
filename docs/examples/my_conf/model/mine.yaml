init:
  _target_: my_init.MyInit
  width: 16
unrolled:
  _target_: risnet.UnrolledAP
  steps: 32
  learnable: true
