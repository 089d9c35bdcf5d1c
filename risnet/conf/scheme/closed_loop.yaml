# risnet.Controller, for data.frames frames.
closed_loop:
  loop: {_target_: risnet.ClosedLoop, objective: sum_rate}
