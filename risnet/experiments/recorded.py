"""Channels that are estimated from a testbed's recorded frames."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from risnet.experiments.data import HeldChannels, watts
from risnet.files.frames import Recording, read_frames
from risnet.pilots.control.best_measured import unless_in_doubt
from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.estimation import as_patterns, estimate_and_judge
from risnet.pilots.radios.feedback import as_gains
from risnet.solution import Solution
from risnet.support.errors import warn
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
        power = watts("power", power_dbm)
        pilots = None if pilot_power_dbm is None else watts("pilot_power", pilot_power_dbm)
        noise = None if noise_dbm is None or noise_dbm == "auto" else watts("noise", cast(Any, noise_dbm))
        try:
            names = {"patterns": str(patterns), "measured": str(measured)}
            recording = read_frames(Path(path).expanduser(), names, axes, surface, shape, corner, feedback)
            shape, feedback = shape or recording.shape, _feedback(recording)
            frames = recording.patterns, recording.measured
            how: Any = pilots, downlink, method, None, feedback, surface
            estimate = estimate_and_judge(*frames, power, noise, shape, direct, *how)
            found = float(estimate.channel.noise.median())
            if noise_dbm == "auto" and feedback == "gain" and PAPER_NOISE / 30 < found < 30 * PAPER_NOISE:
                usual = estimate_and_judge(*frames, power, PAPER_NOISE, shape, direct, *how)
                estimate = estimate if usual.verdict.misfit.any() else usual
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        super().__init__(estimate.channel)
        self.shape = checked_shape(shape, self.channel.elements)
        self.estimate = estimate
        self.verdict = estimate.verdict
        self.patterns, self.readings = as_patterns(recording.patterns, surface), as_gains(recording.measured, feedback)
        kind = ", which are near copies of each other, as in a search" * bool(estimate.searches.any())
        print(
            f"Frames: {recording.patterns.shape[-2]} with feedback={feedback}{kind}. "
            f"For unseen patterns, the fit predicts {float(self.verdict.predicted.mean()):.0%} of their variation."
        )
        self.verdict.warn()

    def checked(self, answer: Solution, problem: ControlProblem) -> Solution:
        """A flat answer, with the best measured pattern wherever the fit is not sure of a better one."""
        safe, replaced = unless_in_doubt(answer, self.estimate, self.patterns, self.readings, problem, bool(self.shape))
        if replaced:
            frame = f", frame {next(iter(replaced.values())) + 1}" * (len(answer) == 1)
            which = f" of {len(replaced)} of {len(answer)} samples" * (len(answer) > 1)
            warn(
                f"the log{which} does not determine a better pattern than the best that was measured, "
                f"so that is the answer{frame}. Random patterns would tell more"
            )
        return safe


def _feedback(recording: Recording) -> str:
    if recording.feedback is None and recording.measured.ndim == 1:
        raise ValueError("nothing says what the readings are; give data.feedback=power_db or data.feedback=power")
    return recording.feedback or "gain"
