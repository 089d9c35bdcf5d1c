_target_: torch.optim.SGD
lr: ${learning_rate}
momentum: 0.9
