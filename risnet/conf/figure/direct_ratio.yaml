# @package _global_
# The probability of nulling against the direct-to-cascaded ratio.
defaults:
  - /scheme@figure.schemes: [random_ap]
  - /scheme@figure.ours: [nulling]
  - _self_

data:
  samples: ${figure.trials.${size}}
figure:
  trials: {default: 128, paper: 1000}
  axes:
    elements:
      key: data.elements
      values: [121, 144, 196]
    direct:
      key: data.direct_db
      values: ${.${size}}
      default: [-130.0, -126.99, -123.98, -121.55, -120.0, -118.54, -116.99]
      paper: [-130.0, -126.99, -125.23, -123.98, -123.01, -122.22, -121.55, -120.97, -120.46, -120.0,
        -119.59, -119.21, -118.86, -118.54, -118.24, -117.96, -117.7, -117.45, -117.21, -116.99]
  plot:
    x: eta
    y: nulled_fraction
    series: [data.elements]
    title: null  # the settings that all points share
