defaults:
  - common
  - data: paper
  - model: learned
  - scheme: [random_ap, eigen_ap, eigen_ap_rcg, seeking_ap]
  - trainer: default
  - optimizer: adam
  - scheduler: cosine
  - logger: tensorboard
  - callbacks: none
  - _self_
  - experiment: null
  - preset: null  # chosen for you, to fit the data

objective: sum_rate  # sum_rate, min_rate, nulling, min_power, or your function of (channel, v), as in my_module.fairness
weights: null        # one for each pair, for a weighted sum rate
temperature: 0.05    # of the soft minimum, in bit/s/Hz
bits: null           # short for surface.bits; the gradient passes straight through the rounding
shared: auto         # the batch axes with one setting, as in risnet-solve; null trains a setting for each channel
rates: null          # what each user must get at the least power, in bit/s/Hz

learning_rate: 0.005
batch_size: 16       # on each rank
oversampling: 1      # above 1, pick each batch from so many times more channels, in favour of the strong ones
steps_per_epoch: 50  # validation and a checkpoint follow each epoch
seed: 0              # of the first weights and the training channels

init_from: null      # sum_rate, min_rate or a model file: train that, in place of `model`
resume: null         # a run directory or its last.ckpt, to go on with that run's own config
baselines: [eigen_ap, eigen_ap_rcg, seeking_ap, subgradient]  # drawn on the validation charts, if in the table

hydra:
  help:
    header: |
      risnet-train: train a model that suits the problem, then compare it with the classical solvers.

      Usage: risnet-train [KEY=VALUE ...]

      Main keys, with the default first:
        data=paper|mixed|downlink|file   data.users=8   data.elements=144   data.path=FILE   data.frames=F
        model=learned|ascent|mlp|error_aware|downlink|pilot_policy|predictor   init_from=sum_rate|min_rate|FILE   resume=RUN
        objective=sum_rate|min_rate|nulling|min_power   rates=R   learning_rate=0.005   batch_size=16   trainer.max_epochs=10
        seed=0   steps_per_epoch=50
        optimizer=adam|adamw|sgd   scheduler=cosine|plateau|none   logger=tensorboard|csv|none   trainer=default|ddp
        experiment=debug|few_elements|sum_rate|min_rate|downlink|downlink_pilots|link_pilots|link_powers|aging|csi_error|mlp
        experiment=pairs_pilots (for research: it loses to the plain controller)   device=cpu|cuda|cuda:1|auto
        surface.bits=B   surface.connected=G   data.subcarriers=F   data.user_antennas=A   data.behind=[K,...]

      Examples:
        risnet-train
        risnet-train data.users=6 data.elements=100 objective=min_rate
        risnet-train init_from=sum_rate data=file data.path=mine.npz
        risnet-train experiment=sum_rate trainer=ddp
        risnet-train resume=outputs/train/RUN
