"""Say when the frames do not fit the model, and find the likely cause by trying others."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from risnet.pilots.estimators.calibration import median, random_frames, typical_amplitude
from risnet.pilots.estimators.choice import estimator_for
from risnet.pilots.estimators.fit import Check, Fit
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.radios.feedback import POWERS, as_gains
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.pilots.verdicts.chance import FEW, aiming_helped, is_stuck, predicts_held_out_frames
from risnet.pilots.verdicts.verdict import Verdict
from risnet.support.batching import map_tensors, take
from risnet.support.phasors import squared

DOUBLED = "The dB values seem doubled, as if they were 20 log10 of a power; if so, halve them."
STUCK = "All readings are the same, so the receiver is stuck or saturated, or the surface does not switch."
NO_EFFECT = (
    "The readings do not seem to depend on the pattern: the surface may change them by less than their noise, "
    "or the patterns may not reach it. A link without a line of sight also looks so, with fewer than 2N frames."
)
MANY = 400  # readings, of which a fit predicts little by chance
BY_CHANCE = 10  # frames' worth of their variation that the best of many plane waves predicts of jitter
RAYLEIGH_DB = 5.6  # the deviation of a power in dB under random patterns, without a direct link


def judge(
    fit: Fit, frames: Frames, setup: RadioSetup, drift: float = 0.0, random: int | None = None, cause: str | None = None
) -> Verdict:
    """Whether the frames fit the model, and tell anything at all. The `cause` of earlier samples spares some work."""
    frames = map_tensors(lambda x: x.expand(len(setup.noise), *x.shape[1:]), frames)
    check, stuck = fit.check(), is_stuck(frames)
    if stuck.all():
        return Verdict(stuck, torch.zeros_like(check.predicted), STUCK)
    verdict = _judge_the_model(fit, check, frames, setup, drift, random, cause)
    doubled = _seems_doubled(check, frames, setup, drift, random)
    idle = _tells_nothing(check, frames, setup, drift, random, ~(verdict.misfit | doubled | stuck))
    enough = check.ample
    if random is not None:  # a loop's patterns can aim once they know a plane wave, or most of the elements
        can_aim = frames.arrived.sum(-1) >= (0 if setup.shape else 1.5 * setup.elements)
        enough = enough | (can_aim & (frames.arrived[:, random:].sum(-1) >= FEW))
    causes = {STUCK: stuck, DOUBLED: doubled, verdict.cause: verdict.misfit, NO_EFFECT: idle & enough}
    misfit = torch.stack(list(causes.values())).any(0)
    predicted = check.predicted.masked_fill(idle | stuck, 0)
    return Verdict(misfit, predicted, next((text for text, mask in causes.items() if mask.any()), None), idle & ~misfit)


def _seems_doubled(check: Check, frames: Frames, setup: RadioSetup, drift: float, random: int | None) -> Tensor:
    """`[B]`: whether half the dB values fit far better, or fit better and vary about as much as a link can."""
    counted, doubled = frames.arrived & random_frames(frames, random), torch.zeros_like(check.ample)
    if setup.feedback != "power_db":
        return doubled
    levels = 20 * frames.measured.flatten(2).abs().clamp_min(1e-30).log10().masked_fill(~counted[..., None], torch.nan)
    low, high = levels.nanquantile(levels.new_tensor([0.1, 0.9]), 1)
    spread = (high - low).mean(-1) / 2.4 / RAYLEIGH_DB  # those quantiles lie 2.4 deviations apart
    is_long = frames.arrived.sum(-1) >= 2 * setup.elements
    index = ((check.predicted < 0.95) & (counted.sum(-1) > 3 * FEW) & (is_long | (spread > 1.3))).nonzero().squeeze(-1)
    if not len(index):
        return doubled
    frames = take(frames, index)
    part = replace(take(setup, index), infers_noise=True)
    predicted = check.predicted[index]
    halved = replace(frames, measured=frames.measured.abs().sqrt().to(frames.measured))
    other = estimator_for(part, drift, random).fit(halved).check().predicted
    fits_better = (1 - other < 0.5 * (1 - predicted)) | ((spread[index] > 1.6) & (other > predicted))
    return doubled.index_copy(0, index, fits_better)


def _tells_nothing(
    check: Check, frames: Frames, setup: RadioSetup, drift: float, random: int | None, where: Tensor
) -> Tensor:
    """`[B]`: the samples in `where` whose readings may be chance. Under a stated noise, weak ones are no surprise."""
    count, links = frames.arrived.sum(-1), setup.users * setup.senders
    # About the most that a fit predicts of pure noise.
    by_chance = torch.where(check.ample, 0.25, torch.where(count * links > MANY, 0.5, 0.75 + 0.25 * (count < 4 * FEW)))
    where = where & (check.predicted <= by_chance) & (setup.infers_noise | (_variation(frames) > 10))
    if setup.feedback == "gain":  # whose first few frames are of use even so
        where = where & (count > FEW) & setup.infers_noise
    if random is not None:
        where = where & ~aiming_helped(frames, random)
    # Of beams, only a few carry the signal, and leaving those out shows nothing. So the fit's own figure decides.
    are_beams = 2 * (random_frames(frames, random) & frames.arrived).sum(-1) < count * (random is None)
    where = where & ~(are_beams & (check.predicted * count > BY_CHANCE))
    is_hopeless = are_beams | (count <= FEW) | ((count * links > MANY) & (check.predicted < 0.05))
    index = (where & ~is_hopeless).nonzero().squeeze(-1)
    if not len(index):
        return where
    part = take(setup, index)
    tells = predicts_held_out_frames(
        take(frames, index), part, lambda some: estimator_for(part, drift, random).fit(some)
    )
    return where.index_copy(0, index, ~tells)


def _judge_the_model(
    fit: Fit, check: Check, frames: Frames, setup: RadioSetup, drift: float, random: int | None, cause: str | None
) -> Verdict:
    """A quick look picks the suspects. They are fitted again with a free noise, since the first fit may be at fault.

    A suspect does not fit if that noise is far from the stated one, if nothing is predicted, or if another model
    predicts far better. Trying the other models takes several fits, which the `cause` of earlier samples spares.
    """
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
    free = estimator_for(replace(part, infers_noise=True), drift, random).fit(frames)
    again = free.check()
    noise = free.calibration.scale**2
    snr = (typical_amplitude(frames) / free.calibration.scale) ** 2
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
    others = {
        cause: 1 - float(estimator_for(radios, rate, random).fit(read).check().predicted)
        for cause, (read, radios, rate) in cases
    }
    best = min(others, key=lambda cause: others[cause])
    if others[best] < (0.85 if check.uneven and "to move" in best else 0.5) * missed:
        return best, True
    if missed < 0.5 and not setup.infers_noise:
        return "Their errors do not match the noise that was given. Check its unit, or pass noise=None.", False
    phases = "Most often the phases jump from frame to frame; try feedback='unlocked'. " * (setup.feedback == "gain")
    return (
        f"{phases}The patterns may also be inverted or reordered, the channel may move (try drift=), or the surface "
        "may change the readings by less than their noise. Strong mutual coupling between the elements also does this.",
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
