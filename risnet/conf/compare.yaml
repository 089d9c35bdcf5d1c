defaults:
  - common
  - data: paper
  - scheme: [random_ap, eigen_ap, random_rcg, eigen_ap_rcg, nulling, pretrained_sum_rate, sum_rate_balanced]
  - _self_
  - preset: null  # chosen for you, to fit the data

weights: null  # one for each pair, for a weighted sum rate
bits: 2        # for the schemes with discrete phases

hydra:
  help:
    header: |
      risnet-compare: compare schemes, classical or from a checkpoint, on the same channels.

      Usage: risnet-compare [KEY=VALUE ...]

      Examples:
        risnet-compare
        risnet-compare data=file data.path=mine.npz
        risnet-compare 'scheme=[subgradient,min_rate_balanced]' data.users=4 data.elements=36
        risnet-compare checkpoint=outputs/train/RUN/model.pt
