early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/objective
  mode: max
  patience: 3
