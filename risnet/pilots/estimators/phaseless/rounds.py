"""The turns that the three estimators take."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.pilots.estimators.bilinear import HopEstimate, fit_hops
from risnet.pilots.estimators.calibration import median
from risnet.pilots.estimators.line_of_sight import fit_wave
from risnet.pilots.estimators.phaseless.even_posterior import EvenPosterior, evened
from risnet.pilots.estimators.phaseless.link_posterior import LinkPosterior
from risnet.pilots.estimators.phaseless.readings import Readings
from risnet.pilots.estimators.phaseless.unknown_phases import Message, amplitude_error
from risnet.support.phasors import squared
from risnet.support.threads import stop_if_asked

DAMPING = 0.6
USUAL_NOISE = 0.03  # over the reflected power, as long as the frames say little of it
FLOOR_ERROR = 0.05  # the share of a floor that may be left in a reading
OUTLIER = 15.0  # the squared error of a reading's magnitude, over its predicted variance, from which it is left out


@dataclass(frozen=True)
class PhaselessState:
    """All that is carried from round to round. Gains are in units of `unit`."""

    unit: Tensor  # [B]
    noise: Tensor  # [B, 1, 1]: the errors' variance
    hops: HopEstimate  # its `links` and `variance` are the prior of the cascaded links
    direct_variance: Tensor  # [B, K * J, 1]
    target: Tensor  # [B, K * J, F]
    precision: Tensor  # [B, K * J, F]
    kept: Tensor  # [B, K * J, F]: false for an outlier
    floor: Tensor  # [B, 1, 1]: a steady power in every reading, such as the noise floor of an averaging receiver
    score: Tensor  # [B]: the log likelihood of each frame given the others

    @classmethod
    def first(
        cls, readings: Readings, hops: HopEstimate, gains: Tensor, spread: Tensor, direct: Tensor, floor: Tensor
    ) -> Self:
        """From guesses at the `direct` links, and at the `gains`, `[B, K * J, F]`, with the variance `spread`."""
        power, setup = readings.power, readings.setup
        noise = USUAL_NOISE * power.mean(1, keepdim=True)
        message = Message.of(readings.above(floor), gains, spread + 1e-12, noise, setup)
        kept = readings.counted.unsqueeze(1).expand_as(gains)
        precision = torch.where(kept, message.precision, 1e-6 / power)
        target = message.target * kept
        if readings.is_large:
            target, precision = evened(target, precision, gains, (spread + 1e-12).expand_as(precision))
        variance = 1e-12 * power if setup.direct is False else squared(direct) + 0.1 * power
        return cls(readings.unit, noise, hops, variance, target, precision, kept, floor, 0 * readings.unit)

    def extended(self, frames: int) -> Self:
        """With messages that say nothing yet for the new frames."""
        more = (0, frames - self.target.shape[-1])
        faint = (1e-9 * self.precision.amax(-1, keepdim=True)).expand(-1, -1, more[1])
        precision = torch.cat([self.precision, faint], -1)
        return replace(self, target=pad(self.target, more), precision=precision, kept=pad(self.kept, more))


def take_turns(readings: Readings, state: PhaselessState, rounds: int) -> PhaselessState:
    """The state after some rounds."""
    for _ in range(rounds):
        stop_if_asked()
        posterior = solve_links(readings, state)
        state = _new_priors(readings, _new_messages(readings, state, posterior), posterior)
    return state


def solve_links(readings: Readings, state: PhaselessState) -> LinkPosterior:
    """The links, given the state's priors and messages."""
    prior = torch.cat([state.hops.variance, state.direct_variance], -1)
    kind: Any = EvenPosterior if readings.is_large else LinkPosterior
    return kind(readings.design, pad(state.hops.links, (0, 1)), prior, state.target, state.precision)


def reading_errors(readings: Readings, state: PhaselessState) -> Tensor:
    """`[B, K * J, F]`: the variance of the noise, of rounding, of what is left of a floor, and of drift."""
    age = torch.arange(readings.count, 0, -1, device=state.noise.device)
    rounding, drift = readings.rounding * squared(readings.values), readings.drift * age * readings.power
    return state.noise + rounding + FLOOR_ERROR * state.floor + drift


def _new_messages(readings: Readings, state: PhaselessState, posterior: LinkPosterior) -> PhaselessState:
    expected, spread, noise = posterior.expected, posterior.spread, reading_errors(readings, state)
    values, total, counted = readings.above(state.floor), spread + noise, readings.counted.unsqueeze(1)

    # A lone beam may truly be far stronger than the others predict, so only some frames can be called outliers.
    surprise = amplitude_error(values, expected, total) ** 2 / total
    can_tell = readings.random.unsqueeze(1) | ((spread < 0.25 * readings.power) & readings.in_a_loop)
    kept = counted & ~(can_tell & (surprise > OUTLIER * (5 * median(surprise, counted)).clamp_min(1)))
    message = Message.of(torch.where(kept, values, 0), expected, spread, noise, readings.setup)
    score = (torch.where(kept, message.log_likelihood, -12 - total.log()) * counted).sum((1, 2)).nan_to_num(-1e30)

    fresh, share = torch.where(kept, message.precision, 1e-6 / total), torch.where(kept & state.kept, DAMPING, 1.0)
    aim = torch.where(kept, message.target, expected)
    if readings.is_large:
        (aim, fresh), share = evened(aim, fresh, expected, spread), torch.full_like(share, DAMPING)
    precision = state.precision.lerp(fresh, share.double())
    target = state.target + (aim - state.target) * share * fresh / precision
    state = replace(state, target=target, precision=precision, kept=kept, score=score)
    return _new_variances(readings, state, kept * (message.squared_error / total - 1), kept / total, spread)


def _new_variances(
    readings: Readings, state: PhaselessState, excess: Tensor, weight: Tensor, spread: Tensor
) -> PhaselessState:
    """Move the noise, and a prior's variance, toward where the predictions are as wrong as they claim to be.

    `excess` is by how much each squared error exceeds its predicted variance, and `weight` is one over that variance.
    """
    hops, typical, stated = state.hops, readings.power.mean(1, keepdim=True), state.unit.view(-1, 1, 1) ** -2
    reflected = readings.energy * (hops.variance + squared(hops.links)).mean((1, 2), keepdim=True)
    if readings.setup.infers_noise:
        usual, least = USUAL_NOISE * reflected, 1e-5 * typical
    else:  # the stated noise may be exceeded, which helps while the estimate is poor
        usual, least = stated.clamp(1e-3 * reflected, typical + reflected), stated.clamp(1e-5 * typical, typical)
    part = weight * state.noise
    slope = (part * excess).sum((1, 2), keepdim=True) + 0.5 * (usual / state.noise).log()
    step = slope / (2 * part.square().sum((1, 2), keepdim=True) + 1)
    noise = (state.noise * step.clamp(-0.7, 0.7).exp()).clamp(least, typical)

    if not readings.fits_hops:
        part = weight * spread
        step = (part * excess).sum(-1, keepdim=True) / (2 * part.square().sum(-1, keepdim=True) + 4)
        hops = replace(hops, variance=hops.variance * step.clamp(-0.3, 0.3).exp())
    return replace(state, noise=noise, hops=hops)


def _new_priors(readings: Readings, state: PhaselessState, posterior: LinkPosterior) -> PhaselessState:
    hops, change = state.hops, posterior.mean[..., :-1] - state.hops.links
    share, direct_share = posterior.removed.split(1, -1)
    most = 4 * torch.maximum(readings.power, readings.power.mean(1, keepdim=True)) / readings.energy
    if readings.setup.direct is not False:
        found = (squared(posterior.mean[..., -1:]) / direct_share).mean(1, keepdim=True)
        found = found.clamp(readings.power / readings.count / 2, most * readings.energy)
        state = replace(state, direct_variance=state.direct_variance.lerp(found, 0.5))
    if readings.fits_hops:
        return replace(state, hops=fit_hops(hops, change, share, most, readings.places))

    if readings.places is not None:  # with one user or one sender, each link is a wave of its own
        frequency = (hops.rx.frequency.unsqueeze(2) + hops.tx.frequency.unsqueeze(1)).flatten(1, 2)
        wave, frequency = fit_wave(hops.links + 1.5 * change, frequency, readings.places)
        tx, rx = (frequency, 0 * frequency[:, :1]) if readings.setup.users == 1 else (0 * frequency[:, :1], frequency)
        hops = replace(hops, tx=replace(hops.tx, frequency=tx), rx=replace(hops.rx, frequency=rx), links=wave)
    least = 0.02 * squared(hops.links).mean(-1, keepdim=True) + 1e-4 * most
    return replace(state, hops=replace(hops, variance=hops.variance.clamp(least, most.clamp_min(least))))
