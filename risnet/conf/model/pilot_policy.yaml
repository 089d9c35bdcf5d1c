# A policy that picks each pattern from the pilots so far. Set data.frames. With data=file, give its three sizes.
policy:
  _target_: risnet.PilotPolicy
  users: ${data.users}
  elements: ${data.elements}
  antennas: null  # M, for a downlink
  least_frames: 8
  horizon: 24
  width: 128
  steps: 8
  feedback: ${data.feedback}
  one_link: false  # true searches for the beam of a single link, from very few complex gains
