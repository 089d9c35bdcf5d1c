# The released sum-rate model, told the error of the estimates that it sees. Set data.csi_error.
init:
  _target_: risnet.ErrorAware
  csi_error: ${data.csi_error}
  stage: {_target_: risnet.pretrained, name: sum_rate}
