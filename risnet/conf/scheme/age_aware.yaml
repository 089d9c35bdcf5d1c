# risnet.maximize_sum_rate on the stale channel, told of the error that its past shows. Set data.age.
age_aware:
  predictor:
    _target_: risnet.LinearPredictor
    order: 0
    stage: {_target_: risnet.solver, objective: sum_rate}
