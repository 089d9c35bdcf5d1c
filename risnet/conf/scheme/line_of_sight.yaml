# The closed form for pure line of sight, for K = 2 or 3.
line_of_sight:
  closed_form: {_target_: risnet.LineOfSightNulling, shape: null}
