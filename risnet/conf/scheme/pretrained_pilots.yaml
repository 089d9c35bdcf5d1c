# The released policy for the reference downlink, for data.frames frames.
pretrained_pilots:
  policy: {_target_: risnet.pretrained, name: downlink_pilots}
