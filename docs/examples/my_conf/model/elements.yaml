net:
  _target_: my_downlink.ElementNetwork
  users: ${data.users}
  head: {_target_: risnet.SurfaceHead, surface: "${surface}"}
