# Generated downlinks at the site of Jiang, Cheng and Yu (2021). See risnet.DownlinkScenario.
_target_: risnet.experiments.data.GeneratedDownlinks
users: 3
antennas: 8
user_antennas: null # A, for users with several antennas
elements: 100      # or [per row, rows]
base_station: [100, -100, 0]
rx_region: [[5, 35], [-35, 35], -20]  # x, y and z in metres: two ends, or one value
rx_positions: null # K points, in place of the region
rician_factor: 10
path_loss: [30, 22]       # a hop loses 30 + 22 log10(distance) dB
direct_loss: [32.6, 36.7] # null blocks the direct links
power_dbm: 20      # the base station's total
noise_dbm: -85
draws: null        # so many draws of the fading for each sample, at the same places
subcarriers: null  # so many channels for each sample, over the band
bandwidth: 20.0e+6
delay_spread: 50.0e-9
carrier: 3.5e+9    # paths lose 20 log10(carrier / 3.5 GHz) dB more
spacing: 0.5       # of the elements, in wavelengths
mutual_coupling: null # dipoles, at that spacing; or a matrix
wavefront: null    # plane, or spherical for the near field; null is plane, and warns where that loses over 3 dB
surface_position: [0, 0, 0]
facing: 0          # the surface's normal, in degrees from +x toward +y
behind: null       # the receivers behind a two-sided surface, such as [2, 3]
times: null        # so many moments for each sample, at which the receivers have moved
interval: 1.0e-3   # between those, in seconds
speed: 1.5         # in metres a second
age: null          # schemes see the channel only up to so many intervals ago, and are scored on the last time
csi_error: null    # schemes see estimates with this error, and are scored on the true channels
frames: null       # schemes see this many frames of pilots only, and are scored likewise
feedback: gain     # what those frames give: gain or unlocked
pilot_power_dbm: 30

samples: 128       # to test, compare or solve
validation_samples: 64
seed: 0
mix: null          # scenarios to train and validate on; see mixed.yaml
