# A downlink's direct links alone, with the WMMSE precoder.
no_surface:
  surface: {_target_: risnet.NoSurface}
  precoder: {_target_: risnet.WMMSE}
