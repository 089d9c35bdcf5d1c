# The released model for each of many likely subsets of the pairs, and Gauss-Newton steps from the four best answers.
subset_search:
  search:
    _target_: risnet.SubsetSearch
    stage: {_target_: risnet.pretrained, name: sum_rate}
    subsets: 64
    refine: {_target_: risnet.GaussNewtonAscent}
    keep: 4
