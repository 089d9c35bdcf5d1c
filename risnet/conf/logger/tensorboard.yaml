_target_: lightning.pytorch.loggers.TensorBoardLogger
name: tensorboard
version: model
default_hp_metric: false
