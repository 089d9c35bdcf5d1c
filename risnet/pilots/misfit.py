"""Say when the frames do not fit the model, and find the likely cause by trying others."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.pilots.calibration import median, typical_amplitude
from risnet.pilots.coherent import GainEstimator
from risnet.pilots.feedback import POWERS, as_gains
from risnet.pilots.fit import Check, Fit
from risnet.pilots.linear import Frames
from risnet.pilots.phaseless.estimator import PhaselessEstimator
from risnet.pilots.radio_setup import RadioSetup
from risnet.solvers.solution import Solution, Status
from risnet.support.batching import map_tensors, take
from risnet.support.errors import warn
from risnet.support.phasors import squared


class MisfitWarning(UserWarning):
    """The frames do not fit what risnet was told of them, so its answer may be poor. It names the likely cause."""


def fit_frames(frames: Frames, setup: RadioSetup, drift: float = 0.0, random: int | None = None) -> Fit:
    """The default estimate for any feedback. `random` says how many of the first patterns were random, if known."""
    return (GainEstimator if setup.feedback == "gain" else PhaselessEstimator)(setup, drift, random).fit(frames)


@dataclass(frozen=True)
class Verdict:
    misfit: Tensor  # [B]
    predicted: Tensor  # [B], as in `Check`
    cause: str | None = None  # of the first sample that does not fit

    def mark(self, solution: Solution) -> Solution:
        """The answer of a flat batch, with this verdict in it."""
        status = solution.status.masked_fill(self.misfit, Status.MISFIT)
        return replace(solution, status=status, predicted=self.predicted)

    def warn(self) -> None:
        """Tell the user, if any sample does not fit."""
        if self.misfit.any():
            count, total = int(self.misfit.sum()), len(self.misfit)
            which = "the frames" if total == 1 else f"the frames of {count} of {total} samples"
            share = f"{float(self.predicted[self.misfit].mean()):.0%} of the variation of unseen frames is predicted"
            warn(f"{which} do not fit the model ({share}). {self.cause}", MisfitWarning)


def judge(
    fit: Fit, frames: Frames, setup: RadioSetup, drift: float = 0.0, random: int | None = None, cause: str | None = None
) -> Verdict:
    """A quick look picks the suspects. They are fitted again with a free noise, since the first fit may be at fault.

    A suspect does not fit if that noise is far from the stated one, if nothing is predicted, or if another model
    predicts far better. Trying the other models takes several fits, which the `cause` of earlier samples spares.
    """
    check, batch = fit.check(), len(setup.noise)
    frames = map_tensors(lambda x: x.expand(batch, *x.shape[1:]), frames)
    count, snr = frames.arrived.sum(-1), (typical_amplitude(frames) / fit.calibration.scale) ** 2
    misfit = _are_real(frames, setup) | ((frames.arrived & ~fit.calibration.kept).sum(-1) > 0.3 * count + 2)
    suspect = check.uneven | ((check.predicted < 0.25) & check.ample & (setup.infers_noise | (_variation(frames) > 10)))
    if setup.infers_noise:  # frames that do not fit then look like very noisy ones
        suspect |= (snr < 5) & (count > 8)
    else:
        suspect |= (check.noise > 6) & (check.noise - 1 > 6 * check.noise_error)
        misfit |= (snr < 0.05) & (count * setup.users * setup.senders > 7)  # readings cannot be weaker than their noise
        misfit |= snr > (1e9 if setup.feedback in POWERS else 1e12 if setup.dtype == torch.complex64 else math.inf)
    index = (misfit | suspect).nonzero().squeeze(-1)
    if not len(index):
        return Verdict(misfit, check.predicted)

    frames, part = take(frames, index), take(setup, index)
    free = fit_frames(frames, replace(part, infers_noise=True), drift, random)
    again, noise, snr = (
        free.check(),
        free.calibration.scale**2,
        (typical_amplitude(frames) / free.calibration.scale) ** 2,
    )
    measured = again.noise_error < (0.3 if setup.feedback == "gain" else 0.15)
    many = count[index] * setup.users * setup.senders > 128  # of fewer weak readings, none may be predicted by chance
    certain = misfit[index] | ((again.predicted < 0.08) & (again.ample | (measured & many & (snr < 2))))
    if not setup.infers_noise:
        certain = (
            misfit[index]
            | (measured & (noise > 6) & ((snr < 3000) | (setup.feedback == "gain")))
            | (certain & (_variation(frames) > 10))
        )
    first = certain.long().argmax(0, keepdim=True)
    is_proven = cause is not None
    if cause is None:
        cause, is_proven = _diagnose(take(frames, first), take(part, first), drift, random, take(again, first))
    shares_it = (
        (certain.any() | is_proven) & (again.predicted < again.predicted[first] + 0.15) & (again.predicted < 0.97)
    )
    return Verdict(misfit.index_copy(0, index, certain | shares_it), check.predicted, cause)


def _variation(frames: Frames) -> Tensor:
    """`[B]`: the typical link's variance of magnitude from frame to frame. Direct links add nothing to it."""
    sizes, arrived = frames.measured.flatten(2).abs().mT, frames.arrived.unsqueeze(1)
    return (2.2 * median((sizes - median(sizes, arrived)) ** 2, arrived)).median(1).values.squeeze(-1)


def _are_real(frames: Frames, setup: RadioSetup) -> Tensor:
    """`[B]`: whether what should be complex gains are real numbers of one sign."""
    values = frames.measured.flatten(1)
    one_sign = (values.real >= 0).all(-1) | (values.real <= 0).all(-1)
    return (values.imag == 0).all(-1) & one_sign & (frames.arrived.sum(-1) > 7) & (setup.feedback not in POWERS)


def _diagnose(frames: Frames, setup: RadioSetup, drift: float, random: int | None, check: Check) -> tuple[str, bool]:
    """The likely cause for one sample, and whether another model explains its frames far better."""
    if _are_real(frames, setup).all():
        return "They are real and of one sign, as powers are; try feedback='power' or 'power_db'.", True
    cases, missed = _other_models(frames, replace(setup, infers_noise=True), drift), 1 - float(check.predicted)
    others = {cause: 1 - float(fit_frames(*case, random).check().predicted) for cause, case in cases}
    best = min(others, key=lambda cause: others[cause])
    if others[best] < (0.85 if check.uneven and "to move" in best else 0.5) * missed:
        return best, True
    if missed < 0.5 and not setup.infers_noise:
        return "Their errors do not match the noise that was given. Check its unit, or pass noise=None.", False
    phases = "Most often the phases jump from frame to frame; try feedback='unlocked'. " * (setup.feedback == "gain")
    return (
        f"{phases}The patterns may also be inverted or reordered, the channel may move (try drift=), or the surface "
        "may change the readings by less than their noise.",
        False,
    )


def _other_models(
    frames: Frames, setup: RadioSetup, drift: float
) -> Iterator[tuple[str, tuple[Frames, RadioSetup, float]]]:
    """What else may have happened, each with the advice for it."""

    def with_patterns(patterns: Tensor) -> tuple[Frames, RadioSetup, float]:
        return replace(frames, patterns=patterns * frames.arrived.unsqueeze(-1)), setup, drift

    if setup.feedback == "gain":
        advice = "Their phases jump or ramp from frame to frame, as with separate oscillators; try feedback='unlocked'."
        yield advice, (frames, replace(setup, feedback="unlocked"), drift)
        advice = "The patterns' phases seem inverted; check the order of the states, and the sign of their phases."
        yield advice, with_patterns(frames.patterns.conj().resolve_conj())
    if setup.feedback == "power":
        in_db = Frames.of(
            frames.patterns, as_gains(squared(frames.measured) * setup.deviation**2, "power_db"), setup.deviation
        )
        yield "They seem to be in dB; try feedback='power_db'.", (in_db, setup, drift)
    if setup.direct is False:
        advice = "There seem to be direct links, or the states are inverted; try direct=None."
        yield advice, (frames, replace(setup, direct=True), drift)
    for lag, word in ((1, "before"), (-1, "after")):
        advice = f"The patterns seem reordered: each reading fits the one {word} its own. Let the surface settle first."
        yield advice, with_patterns(frames.patterns.roll(lag, 1))
    for faster in (x for x in (1e-3, 1e-2) if x > 3 * drift):
        yield (
            f"The channel seems to move; measure faster, or pass drift={faster:g} to a Controller.",
            (frames, setup, faster),
        )
