# Change one element at a time, and keep what helps. Set data.frames.
greedy_flips:
  loop: {_target_: risnet.GreedyFlips, objective: sum_rate}
