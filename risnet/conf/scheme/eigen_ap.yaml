# The paper's AP from the eigenvector start.
eigen_ap:
  init: {_target_: risnet.EigenInit}
  ap: {_target_: risnet.AlternatingProjection, max_iterations: 10000}
