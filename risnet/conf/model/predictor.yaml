# A small network predicts an aged channel's present, and risnet's solver solves that. Set data.age.
predictor:
  _target_: risnet.LearnedPredictor
  history: 4
  width: 64
  stage: {_target_: risnet.solver, objective: "${objective}"}
