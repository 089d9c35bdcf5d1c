# The released policy for one link's powers at the site of data=link, for data.frames frames.
pretrained_powers:
  policy: {_target_: risnet.pretrained, name: link_powers}
