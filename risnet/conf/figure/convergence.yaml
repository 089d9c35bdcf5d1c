# @package _global_
# Maximum ISR against the iteration, for AP and projected gradient.
defaults:
  - /scheme@figure.schemes: [random_ap, projected_gradient]
  - /scheme@figure.ours: [momentum_ap, seeking_ap, gauss_newton_nulling]
  - _self_

data:
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 20, paper: 100}
  measure: trace
  schemes:
    projected_gradient:
      descent:
        max_iterations: 12000
  plot:
    x: iteration
    y: max_isr_db
    log_x: true
    title: null  # the settings that all points share
