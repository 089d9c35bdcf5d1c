# Your own channels. See risnet.load_channel.
_target_: risnet.experiments.data.FileChannels
path: ???
tx: null            # variable names; a pair such as [H_re, H_im] gives real and imaginary parts
rx: null
cascaded: null
direct: null
mutual_coupling: null  # a variable, or a Touchstone file with a port for each element
frequency: null     # in Hz, at which that file is read
power: null         # variables that hold watts
noise: null
axes: null          # such as "element user sample", or one for each variable
downlink: null      # true if tx is from a base station's antennas
conjugate_rx: false
conjugate_direct: null  # true for (h_r^H diag(v) G + h_d^H) w
sizes: null         # such as {antenna: 6, element: 12}, where an axis holds a flattened matrix
shape: null         # [per row, rows] of a half-wavelength array, if known
power_dbm: null     # else the file's, else 30
noise_dbm: null     # else the file's, else -100
age: null           # schemes see an axis "time" only up to so many intervals ago, and are scored on its last
csi_error: null     # schemes see estimates with this error, and are scored on the file's channels
frames: null        # schemes see this many frames of pilots only, and are scored likewise
feedback: gain      # what those frames give: gain, unlocked, power or power_db
pilot_power_dbm: null # else the power

split: [0.7, 0.15, 0.15]  # training, validation, test; used by risnet-train only
seed: 0
