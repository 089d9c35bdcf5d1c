# Orthogonal patterns, and a per-link LMMSE estimate. Set data.frames.
lmmse:
  loop:
    _target_: risnet.OpenLoop
    method: lmmse
    stage: {_target_: risnet.solver, objective: sum_rate}
