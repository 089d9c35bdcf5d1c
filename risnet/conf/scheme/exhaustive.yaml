# Every setting at `bits`, or of the surface's states. It is for small surfaces, and refuses large ones.
exhaustive:
  search: {_target_: risnet.ExhaustiveSearch, bits: "${bits}", objective: "${oc.select:objective,sum_rate}"}
