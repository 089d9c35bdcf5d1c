# The best of the random patterns that were tried. Set data.frames.
best_random:
  loop: {_target_: risnet.BestRandomPattern, objective: sum_rate}
