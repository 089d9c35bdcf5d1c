"""Channels that are estimated from a testbed's recorded frames."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from risnet.experiments.data import HeldChannels, watts
from risnet.files.frames import read_frames
from risnet.pilots.estimation import estimate_channel
from risnet.surfaces.layout import checked_shape


class RecordedPilots(HeldChannels):
    """`patterns` and `measured` name the file's variables, and `axes` may give a word for each of their axes.

    By default the axes are "sample frame element" and "sample frame receiver sender", and "sample" may be left out.
    The other arguments are those of `risnet.estimate_channel`, with the levels in dBm.
    """

    def __init__(
        self,
        path: str,
        patterns: str = "patterns",
        measured: str = "measured",
        axes: Mapping[str, str] | None = None,
        shape: Sequence[int] | None = None,
        direct: bool = False,
        downlink: bool | None = None,
        method: str = "bilinear",
        power_dbm: float | Sequence[float] = 30,
        noise_dbm: float | Sequence[float] = -100,
        pilot_power_dbm: float | Sequence[float] | None = None,
    ) -> None:
        levels = watts("power", power_dbm), watts("noise", noise_dbm)
        pilots = None if pilot_power_dbm is None else watts("pilot_power", pilot_power_dbm)
        try:
            v, gains = read_frames(Path(path).expanduser(), patterns, measured, axes)
            super().__init__(estimate_channel(v, gains, *levels, shape, direct, pilots, downlink, method))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        self.shape = checked_shape(shape, self.channel.elements)
