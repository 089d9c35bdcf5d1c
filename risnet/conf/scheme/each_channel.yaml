# A setting for each subcarrier or draw, which no real surface has: the bound on a shared one.
each_channel:
  solver: {_target_: risnet.solver, objective: sum_rate, shared: null}
