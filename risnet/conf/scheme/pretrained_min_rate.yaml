# The released model, with no refinement.
pretrained_min_rate:
  model: {_target_: risnet.pretrained, name: min_rate}
