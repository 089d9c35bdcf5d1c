# The downlink's layer on its hand-tuned schedule.
unrolled_downlink:
  layer: {_target_: risnet.UnrolledDownlink, steps: 12, scouting: 3}
