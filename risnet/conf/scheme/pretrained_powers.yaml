# The released policy for the reference downlink, for data.frames frames.
pretrained_powers:
  policy: {_target_: risnet.pretrained, name: link_powers}
