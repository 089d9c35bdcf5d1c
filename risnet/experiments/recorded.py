"""Channels that are estimated from a testbed's recorded frames."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from risnet.channels.files.formats import open_contents
from risnet.channels.files.roles import joined, named_parts
from risnet.channels.files.variables import Contents, damage_report
from risnet.channels.geometry import checked_shape
from risnet.channels.limits import check_bytes
from risnet.checks import one_of
from risnet.experiments.data import HeldChannels, watts
from risnet.pilots.estimation import estimate_channel

WORDS = {"patterns": ("sample", "frame", "element"), "measured": ("sample", "frame", "receiver", "sender")}


class RecordedPilots(HeldChannels):
    """`patterns` and `measured` name the file's variables, and `axes` may give a word for each of their axes.

    The words are those of `WORDS`, by default in that order, and "sample" may be left out. The other arguments are
    those of `risnet.estimate_channel`, with the levels in dBm.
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
        names, levels = (
            {"patterns": patterns, "measured": measured},
            (watts("power", power_dbm), watts("noise", noise_dbm)),
        )
        pilots = None if pilot_power_dbm is None else watts("pilot_power", pilot_power_dbm)
        if not isinstance(axes, Mapping | None):
            raise ValueError(
                f"data.axes must be like {{patterns: element frame, measured: receiver sender frame}}, got {axes!r}"
            )
        words = {one_of("a key of data.axes", role, WORDS): text for role, text in (axes or {}).items()}
        try:
            with open_contents(Path(path).expanduser(), lambda file: file.startswith((patterns, measured))) as contents:
                v, gains = (_read(contents, role, name, words.get(role)) for role, name in names.items())
            super().__init__(estimate_channel(v, gains, *levels, shape, direct, pilots, downlink, method))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        self.shape = checked_shape(shape, self.channel.elements)


def _read(contents: Contents, role: str, name: str, axes: str | None) -> np.ndarray:
    try:
        variable = joined(contents, named_parts(contents, role, name))
    except ValueError as error:
        raise ValueError(f"{error}. The file holds {contents.listing()}") from error
    check_bytes(name, 16 * variable.size)
    if axes is None and contents.matlab:
        raise ValueError(f"a MATLAB file needs data.axes, with an order of '{' '.join(WORDS[role])}' for {role}")
    with damage_report("the expected"):
        array = variable.read()
    if axes is None:
        return array
    words = axes.split()
    if sorted(words) not in (sorted(WORDS[role]), sorted(WORDS[role][1:])) or len(words) < array.ndim:
        raise ValueError(f"the axes of {name} {list(array.shape)} must be an order of '{' '.join(WORDS[role])}'")
    array = array.reshape(*array.shape, *[1] * (len(words) - array.ndim))  # MATLAB drops trailing axes
    return array.transpose([words.index(word) for word in WORDS[role] if word in words])
