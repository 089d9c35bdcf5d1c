# An autoregression on each receiver's last four channels, and then risnet.maximize_sum_rate. Set data.age.
linear_predictor:
  predictor:
    _target_: risnet.LinearPredictor
    stage: {_target_: risnet.solver, objective: sum_rate}
