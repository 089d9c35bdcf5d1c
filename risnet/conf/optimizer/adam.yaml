_target_: torch.optim.Adam
lr: ${learning_rate}
betas: [0.9, 0.99]
