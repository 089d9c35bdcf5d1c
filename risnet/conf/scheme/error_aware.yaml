# risnet.maximize_sum_rate, told the error of the estimates that it sees.
error_aware:
  solver: {_target_: risnet.solver, objective: sum_rate, csi_error: "${data.csi_error}"}
