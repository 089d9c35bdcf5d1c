# Shared by all four commands.
checkpoint: null  # a model.pt or .ckpt, or a list of them, to run as one more scheme
allow: []         # your own classes that a checkpoint may build, such as [my_init.MyInit]

hydra:
  job:
    name: risnet
    chdir: false
  run:
    dir: outputs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}
  callbacks:
    bookkeeper:
      _target_: risnet.cli.runs.Bookkeeper
  help:
    template: |
      ${hydra.help.header}
      Add --cfg job to print every setting, and --multirun to sweep over comma-separated values.
