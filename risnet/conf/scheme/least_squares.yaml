# Orthogonal patterns, and a per-link least-squares estimate. Set data.frames.
least_squares:
  loop:
    _target_: risnet.OpenLoop
    method: least_squares
    stage: {_target_: risnet.solver, objective: sum_rate}
