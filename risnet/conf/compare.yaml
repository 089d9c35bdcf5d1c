defaults:
  - common
  - data: paper
  - scheme: [random_ap, eigen_ap, random_rcg, eigen_ap_rcg, nulling, pretrained_sum_rate, sum_rate_balanced]
  - logger: null  # with none or csv, nothing goes to TensorBoard
  - _self_
  - preset: null  # chosen for you, to fit the data

objective: sum_rate  # or min_rate, min_power or your function, as in my_module.fairness; it picks the default schemes
shared: auto  # the batch axes with one setting: numbers, subcarrier or draw. auto takes both of those; null takes none
rates: null   # what each user must get at the least power, in bit/s/Hz
weights: null  # one for each pair, for a weighted sum rate
bits: 2        # of the schemes for discrete phases; without any, typing it sets surface.bits
workers: 1  # processes that share the samples, on one thread each; -1 for every core

hydra:
  help:
    header: |
      risnet-compare: compare schemes, classical or from a checkpoint, on the same channels.

      Usage: risnet-compare [KEY=VALUE ...]

      Main keys, with the default first:
        data=paper|downlink|file   data.users=8   data.elements=144   data.samples=128   data.power_dbm=30
        data.path=FILE   data.csi_error=E   data.frames=F   surface.bits=B   surface.states=FILE   checkpoint=FILE
        objective=sum_rate|min_rate|min_power   rates=R   shared=auto|AXIS|null   surface.connected=G
        device=cpu|cuda|cuda:1|auto   workers=1|W|-1
        scheme=[NAME,...], such as eigen_ap, eigen_ap_rcg, nulling, sum_rate_balanced, min_rate_balanced, wmmse_fp
          or closed_loop; a wrong name lists them all

      Examples:
        risnet-compare
        risnet-compare data=file data.path=mine.npz
        risnet-compare 'scheme=[subgradient,min_rate_balanced]' data.users=4 data.elements=36
        risnet-compare checkpoint=outputs/train/RUN/model.pt
