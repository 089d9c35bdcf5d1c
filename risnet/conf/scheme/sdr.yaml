# Semidefinite relaxation for the minimum rate. Needs the extra `convex`.
sdr:
  sdr: {_target_: risnet.SemidefiniteRelaxation}
