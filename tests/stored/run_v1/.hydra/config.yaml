checkpoint: null
allow: []
data:
  _target_: risnet.experiments.data.GeneratedChannels
  users: 3
  elements: 20
  surplus: null
  headroom: null
  linear: false
  fading: rician
  rician_factor: 10
  paths: 5
  direct_db: null
  power_dbm: 30
  noise_dbm: -100
  csi_error: null
  samples: 8
  validation_samples: 8
  seed: 0
  mix: null
model:
  init:
    _target_: risnet.LearnedInit
    steps: 4
    user_width: 4
    element_width: 4
    refresh_every: 6
  unrolled:
    _target_: risnet.UnrolledAP
    steps: 2
    step_size: 1.0
    momentum: 0.5
    learnable: true
    backward_steps: null
    checkpoint_every: null
scheme:
  eigen_ap:
    init:
      _target_: risnet.EigenInit
    ap:
      _target_: risnet.AlternatingProjection
      max_iterations: 10000
trainer:
  max_epochs: 2
  accelerator: cpu
  devices: 1
  strategy: auto
  precision: 32-true
  gradient_clip_val: 0.5
  log_every_n_steps: 1
  enable_progress_bar: false
  max_time:
    microseconds: 1
  min_steps: 11
logger:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  name: tensorboard
  version: model
  default_hp_metric: false
objective: sum_rate
weights: null
temperature: 0.05
bits: null
learning_rate: 0.02
batch_size: 4
steps_per_epoch: 8
seed: 0
init_from: null
resume: null
baselines:
- eigen_ap
- eigen_ap_rcg
- seeking_ap
- subgradient
