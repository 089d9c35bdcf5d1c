defaults:
  - common
  - data: paper
  - scheme: null     # one scheme to run in place of `objective` and `effort`
  - _self_

objective: sum_rate  # sum_rate, min_rate, nulling, min_power, or your function of (channel, v), as in my_module.fairness
effort: balanced     # fast, balanced or best
full_power: null     # false lets a base station send with less, for an objective of your own
weights: null        # one for each pair, for a weighted sum rate
bits: null           # short for surface.bits
csi_error: null      # the channels are estimates with this relative error
shared: auto  # the batch axes with one setting: numbers, subcarrier or draw. auto takes both of those; null takes none
rates: null   # what each user must get at the least power, in bit/s/Hz

format: npz          # npz, mat, csv or hex, for solution.FORMAT in the run directory
corner: null         # for format=hex: where the first element is, such as bottom_left; by default the channel's own
output: null         # or a path of your own, whose extension gives the format
overwrite: false
save_channels: false # also write the channels, in risnet's layout, to the run directory
workers: 1  # processes that share the samples, on one thread each; -1 for every core

hydra:
  help:
    header: |
      risnet-solve: channels in, surface configuration out.

      Usage: risnet-solve [KEY=VALUE ...]

      Main keys, with the default first:
        data=paper|downlink|file|pilots   data.path=FILE   data.tx=NAME   data.rx=NAME   data.axes=WORDS
        objective=sum_rate|min_rate|nulling|min_power   effort=balanced|fast|best   scheme=NAME   checkpoint=FILE
        bits=B   surface.states=FILE   surface.min_amplitude=A   surface.groups=FILE   csi_error=E
        shared=auto|AXIS|null   rates=R   surface.connected=G   surface.behind=[K,...]   surface.amplifier_power=W
        format=npz|mat|csv|hex   output=FILE   overwrite=false|true   device=cpu|cuda|cuda:1|auto   workers=1|W|-1

      Examples:
        risnet-solve data=file data.path=mine.npz
        risnet-solve data=file data.path=mine.mat data.tx=H_t data.rx=H_r \
            data.axes="element user sample" data.power_dbm=30 data.noise_dbm=-100 format=mat
        risnet-solve objective=min_rate effort=best bits=2 output=phases.csv
        risnet-solve scheme=eigen_ap_rcg save_channels=true
