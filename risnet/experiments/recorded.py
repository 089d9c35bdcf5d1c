"""Channels that are estimated from a testbed's recorded frames."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from risnet.experiments.data import HeldChannels, watts
from risnet.files.frames import Recording, read_frames
from risnet.pilots.estimation import estimate_and_judge
from risnet.support.units import PAPER_NOISE
from risnet.surfaces.layout import checked_shape
from risnet.surfaces.surface import Surface


class RecordedPilots(HeldChannels):
    """`patterns` and `measured` name the file's variables, and `axes` may give a word for each of their axes.

    By default the axes are "sample frame element" and "sample frame receiver sender", and "sample" may be left out.
    The other arguments are those of `risnet.estimate_channel`, with the levels in dBm. A `noise_dbm` of "auto" is the
    paper's if the frames are gains that fit it, and is otherwise inferred. `corner` is that of hex patterns.
    """

    def __init__(
        self,
        path: str,
        patterns: str = "patterns",
        measured: str = "measured",
        axes: Mapping[str, str] | None = None,
        shape: Sequence[int] | None = None,
        direct: bool | None = None,
        downlink: bool | None = None,
        method: str = "bilinear",
        power_dbm: float | Sequence[float] = 30,
        noise_dbm: float | Sequence[float] | str | None = "auto",
        pilot_power_dbm: float | Sequence[float] | None = None,
        feedback: str | None = None,
        surface: Surface | None = None,
        corner: str = "top_left",
    ) -> None:
        power, pilots = (
            watts("power", power_dbm),
            None if pilot_power_dbm is None else watts("pilot_power", pilot_power_dbm),
        )
        noise = None if noise_dbm is None or noise_dbm == "auto" else watts("noise", cast(Any, noise_dbm))
        try:
            names = {"patterns": str(patterns), "measured": str(measured)}
            recording = read_frames(Path(path).expanduser(), names, axes, surface, shape, corner)
            shape, feedback = shape or recording.shape, _feedback(feedback, recording)
            frames = recording.patterns, recording.measured
            how: Any = pilots, downlink, method, None, feedback, surface
            channel, self.verdict = estimate_and_judge(*frames, power, noise, shape, direct, *how)
            found = float(channel.noise.median())
            if noise_dbm == "auto" and feedback == "gain" and PAPER_NOISE / 30 < found < 30 * PAPER_NOISE:
                usual = estimate_and_judge(*frames, power, PAPER_NOISE, shape, direct, *how)
                channel, self.verdict = (channel, self.verdict) if usual[1].misfit.any() else usual
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        super().__init__(channel)
        self.shape = checked_shape(shape, channel.elements)
        print(
            f"Frames: {recording.patterns.shape[-2]} with feedback={feedback}. Each is predicted from the others, "
            f"which accounts for {float(self.verdict.predicted.mean()):.0%} of their variation."
        )
        self.verdict.warn()


def _feedback(given: str | None, recording: Recording) -> str:
    implied = recording.feedback
    if given is None and implied is None and recording.measured.ndim == 1 and not np.iscomplexobj(recording.measured):
        raise ValueError("nothing says what the readings are; give data.feedback=power_db or data.feedback=power")
    if implied == "power_db" and given not in (None, implied):
        raise ValueError(f"data.feedback={given}, but the readings' title says that they are in dB")
    return given or implied or "gain"
