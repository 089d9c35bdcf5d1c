layer:
  _target_: risnet.UnrolledDownlink
  steps: 8
  scouting: 2
  learnable: true
  width: 32
