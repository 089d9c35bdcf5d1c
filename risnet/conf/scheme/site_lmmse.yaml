# Patterns that suit the site, and LMMSE with the mean and covariance of training channels. Set data.frames.
site_lmmse:
  loop:
    _target_: risnet.OpenLoop
    method: lmmse
    site: 4096
    stage: {_target_: risnet.solver, objective: sum_rate}
