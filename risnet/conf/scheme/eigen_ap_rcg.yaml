# The paper's best scheme for the sum rate.
eigen_ap_rcg:
  init: {_target_: risnet.EigenInit}
  ap: {_target_: risnet.AlternatingProjection, max_iterations: 10000}
  rcg: {_target_: risnet.RiemannianCG, max_iterations: 5000}
