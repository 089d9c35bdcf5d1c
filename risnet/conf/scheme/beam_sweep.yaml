# The best of a grid of beams. Set data.frames.
beam_sweep:
  loop: {_target_: risnet.BeamSweep, objective: sum_rate}
