# Each element takes the state with the best mean reading. Set data.frames.
sample_means:
  loop: {_target_: risnet.ConditionalSampleMeans, objective: sum_rate}
