# The paper's baseline for nulling.
projected_gradient:
  init: {_target_: risnet.RandomInit, seed: 0}
  descent: {_target_: risnet.ProjectedGradient, max_iterations: 20000}
