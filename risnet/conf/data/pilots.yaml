# Recorded pilots. The channels are estimates, and the rates are predictions. See risnet.estimate_channel.
_target_: risnet.experiments.recorded.RecordedPilots
path: ???
patterns: patterns  # variable names
measured: measured
axes: null          # such as {patterns: element frame, measured: receiver sender frame}
shape: null         # [per row, rows] of a half-wavelength array, if known
direct: false
downlink: null      # by default, if there are not as many senders as receivers
method: bilinear    # or lmmse, least_squares
power_dbm: 30
noise_dbm: -100
pilot_power_dbm: null # else the power
