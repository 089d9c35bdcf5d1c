# Shared by all four commands.
device: cpu       # cuda, one GPU such as cuda:1, or auto
checkpoint: null  # a model.pt or .ckpt, or a list of them, to run as one more scheme
allow: []         # your own classes that a checkpoint may build, such as [my_init.MyInit]

surface:          # real elements, to which every scheme is held; see risnet.Surface
  bits: null
  states: null    # a table, a file for each state as in [off.s1p, on.s1p], or values such as [0.55, -0.02+0.58j]
  frequency: null # in Hz, where those files hold several
  parameter: null # such as S11, where they hold several parameters
  labels: null    # what the hardware calls each state; by default the table's own
  min_amplitude: null
  steepness: null
  offset: null
  groups: null    # a CSV file or a list, with a whole number for each element
  fixed: null     # such as {17: 0}
  connected: null # G, for connected blocks of G elements
  behind: ${oc.select:data.behind,null}  # the users behind a two-sided surface, such as [2, 3]
  coupled: null   # true if its two sides' phases are 90 degrees apart
  amplifier_power: null  # the most that an active surface puts out, in watts
  amplifier_noise: null  # in watts at each element; by default 1e-13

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
