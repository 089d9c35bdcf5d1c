# A soft minimum of falling temperature, from one random start.
smoothed_max_min:
  init: {_target_: risnet.RandomInit, seed: 0}
  ascent: {_target_: risnet.SmoothedMaxMin}
