# The released model, with no refinement.
pretrained_sum_rate:
  model: {_target_: risnet.pretrained, name: sum_rate}
