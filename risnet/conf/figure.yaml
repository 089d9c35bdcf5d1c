defaults:
  - common
  - data: paper
  - scheme: null  # schemes to add to the figure's own
  - _self_
  - figure: convergence

size: default     # or paper, for the paper's trial counts and finer axes
ours: false       # add risnet's own solvers and models
bits: 2           # of the schemes for discrete phases; without any, typing it sets surface.bits
shared: auto  # the batch axes with one setting: numbers, subcarrier or draw. auto takes both of those; null takes none
rates: null   # what each user must get at the least power, in bit/s/Hz
points_dir: outputs/figure/unfinished  # an interrupted sweep resumes from the points kept here
workers: 1    # processes that share the points, on one thread each; -1 for every core. Or give hydra/launcher=NAME
point: null   # set by risnet for a launcher's job: the one point that it is to measure

figure:
  name: ${hydra:runtime.choices.figure}
  measure: summary  # or trace, for curves against the iteration; or a _target_, as in tracking.yaml
  axes: {}          # each has a `key` of this config, and its `values`
  plot:
    x_label: null   # in place of the usual words; $...$ is a formula
    y_label: null
    names: {}       # what the legend and the table call a scheme, as in figure.plot.names.nulling=Ours

hydra:
  help:
    header: |
      risnet-figure: regenerate a figure of the paper, as CSV, PNG, PDF and a LaTeX table.

      Usage: risnet-figure figure=NAME [KEY=VALUE ...]

      Names: convergence, nulling_probability, nulling_threshold, sum_rate_power, sum_rate_elements,
        min_rate_power, direct_elements, direct_ratio, direct_sum_rate, sum_rate_bits, sum_rate_csi_error,
        downlink_power, pairs_frames, downlink_frames, power_frames, tracking, bandwidth, downlink_elements,
        least_power, nulling_connected, surfaces_elements, aging, spacing, few_elements

      Main keys, with the default first: size=default|paper   ours=false|true   data.samples=S   scheme=[NAME,...]
        device=cpu|cuda|cuda:1|auto   workers=1|W|-1   hydra/launcher=NAME
        figure.plot.x_label=TEXT   figure.plot.names.SCHEME=TEXT

      Examples:
        risnet-figure figure=convergence
        risnet-figure figure=sum_rate_power ours=true
        risnet-figure figure=nulling_probability size=paper
