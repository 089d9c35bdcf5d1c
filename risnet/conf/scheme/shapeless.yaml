# Random patterns, and the bilinear estimate without the array's shape. Set data.frames.
shapeless:
  loop:
    _target_: risnet.OpenLoop
    shape: null
    stage: {_target_: risnet.solver, objective: sum_rate}
