# risnet.null_interference
nulling:
  solver: {_target_: risnet.solver, objective: nulling}
