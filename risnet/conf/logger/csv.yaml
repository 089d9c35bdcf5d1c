# Training curves go to curves/metrics.csv. The final comparison still goes to TensorBoard.
_target_: lightning.pytorch.loggers.CSVLogger
name: curves
version: ""
