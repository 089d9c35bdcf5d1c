# Recorded frames. The channels are estimates, and the rates are predictions. See risnet.estimate_channel.
_target_: risnet.experiments.recorded.RecordedPilots
path: ???
patterns: patterns  # the names of the variables; in a log, a column's title, or FIRST:LAST, if they cannot be told
measured: measured
axes: null          # such as {patterns: row column frame, measured: frame}
feedback: null      # gain, unlocked, power or power_db; by default what the title or name says, else gain
shape: null         # [per row, rows] of the array, if known
direct: null        # whether there are direct links; null infers it
downlink: null      # by default, if there are not as many senders as receivers
method: bilinear    # or lmmse, least_squares
power_dbm: 30
noise_dbm: auto     # null infers it; auto does too, unless the frames are gains that fit -100 dBm
pilot_power_dbm: null # else the power
