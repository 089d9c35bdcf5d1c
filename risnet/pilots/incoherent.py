"""Estimate the links from powers, or from gains whose phases jump, by expectation propagation.

Three estimators take turns. The first replaces each reading by a Gaussian measurement of its gain (`Message`). The
second solves for each link from those (`LinkPosterior`). The third knows that links are products of two hops, and may be
near plane waves. Each frame's message rests on a prediction from the other frames, which also judges the fit.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.pilots.bilinear import HopEstimate, fit_hops, from_rough_links, from_waves
from risnet.pilots.calibration import Calibration, median, random_frames, too_loud, typical_amplitude
from risnet.pilots.feedback import POWERS
from risnet.pilots.fit import Check, Fit, predicted_share
from risnet.pilots.kalman import RANK, DenseCovariance, Kalman, LowRankCovariance
from risnet.pilots.line_of_sight import fit_wave, link_waves
from risnet.pilots.linear import Frames
from risnet.pilots.link_posterior import Design, LinkPosterior
from risnet.pilots.power_waves import wave_candidates, wave_sizes
from risnet.pilots.radio_setup import RadioSetup
from risnet.pilots.unknown_phases import Message, amplitude_error, link_phases, unknown_phases
from risnet.pilots.waves import Waves
from risnet.support.batching import choose
from risnet.support.phasors import phasor, squared
from risnet.support.randomness import keyed, uniform
from risnet.support.threads import fit_threads

DAMPING = 0.6
TRIAL_ROUNDS, FIRST_ROUNDS, LATER_ROUNDS = 6, 24, 2  # for each initial guess, for the best of them, and for a new frame
USUAL_NOISE = 0.03  # over the reflected power, as long as the frames say little of it
FLOOR_ERROR = 0.05  # the share of a floor that may be left in a reading
UNIT = 10.0  # the typical frame's amplitude in the units of the work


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


class _Work:
    """The rounds on one record of frames."""

    def __init__(self, frames: Frames, unit: Tensor, setup: RadioSetup, drift: float, random: int | None) -> None:
        self.setup, self.unit, self.drift = setup, unit, drift
        self.patterns = frames.patterns.to(torch.complex128).expand(len(unit), -1, -1)
        self.readings = frames.measured.flatten(2).mT.to(torch.complex128) / unit.view(-1, 1, 1)
        self.design, self.arrived = Design(self.patterns), frames.arrived.expand(len(unit), -1)
        self.random, self.in_a_loop = random_frames(frames, random), random is not None
        self.counted = self.arrived & ~(too_loud(frames) & self.random)
        self.rounding = _rounding_variance(self.readings, self.arrived)
        self.first = (self.counted & (self.random | (random is None))).unsqueeze(1)
        self.power = self._mean_of_random(squared(self.readings))
        self.power = self.power + 1e-6 * self.power.mean(1, keepdim=True) + 1e-12
        self.energy = squared(self.patterns).sum(-1).amax(-1).view(-1, 1, 1) + 1e-12  # of a pattern
        shape = setup.shape_after(frames.arrived.shape[1])
        self.places = None if shape is None else Waves(shape, 1, self.readings).places
        enough = shape is not None or self.real_numbers_an_unknown() > 1
        self.fits_hops = min(setup.users, setup.senders) > 1 and enough

    def _above(self, floor: Any) -> Tensor:
        """The readings, with a steady power taken out of them."""
        if self.readings.shape[1] > 1:
            return self.readings
        return (squared(self.readings) - floor).clamp_min(0).sqrt().to(self.readings)

    def _floors(self) -> list[Any]:
        """No floor; and for a single link, one just under its weakest readings. A direct link would beat with the rest."""
        if self.readings.shape[1] > 1:
            return [0.0]
        powers = squared(self.readings).masked_fill(~self.counted.unsqueeze(1), torch.nan)
        return [0.0, 0.9 * powers.nanquantile(0.03, -1, keepdim=True).nan_to_num(0)]

    def _mean_of_random(self, values: Tensor) -> Tensor:
        """Over the frames whose patterns did not aim at the links."""
        return (values * self.first).sum(-1, keepdim=True) / self.first.sum(-1, keepdim=True).clamp_min(1)

    def initial_states(self) -> list[PhaselessState]:
        """One for each guess at the plane waves; or without those, one from each link's own magnitudes."""
        if self.places is None:
            return self._from_magnitudes()
        setup, amplitudes, states = self.setup, self.readings.abs(), []
        assert setup.shape is not None
        for guess, with_direct in wave_candidates(self.patterns.to(torch.complex64), amplitudes, self.counted, setup):
            frequencies = [frequency.double() for frequency in guess]
            seen = link_waves(frequencies, setup.shape, self.readings) @ self.patterns.mT
            for floor, mirrored in product(self._floors()[: 1 if with_direct else 2], self._mirrorings()):
                sizes, direct = wave_sizes(seen, self._above(floor).abs(), self.counted, with_direct)
                gains = sizes.unsqueeze(-1) * seen + direct.unsqueeze(-1)
                gains = gains.conj() if mirrored else gains
                phases = self._phases_to_agree(gains)
                power = torch.maximum(
                    sizes.unsqueeze(-1) ** 2, (self.power - floor - squared(direct).unsqueeze(-1)) / self.energy
                )
                signed = [-frequency if mirrored else frequency for frequency in frequencies]
                hops = from_waves(signed, sizes * phases[..., 0], power + 1e-12, setup.shape)
                states.append(
                    self._state(hops, gains * phases, 0.3 * power * self.energy, squared(direct).unsqueeze(-1), floor)
                )
        return states

    def _mirrorings(self) -> tuple[bool, ...]:
        """Under real patterns, the conjugate links have the same magnitudes. Only unlocked frames tell them apart."""
        centred = self.patterns - self.patterns.mean(1, keepdim=True)
        is_real = bool((centred.square().mean(1).abs() > 0.9 * squared(centred).mean(1)).any())
        return (False, True) if is_real and unknown_phases(self.setup) < self.readings.shape[1] else (False,)

    def _phases_to_agree(self, gains: Tensor) -> Tensor:
        """`[B, K * J, 1]`: magnitudes leave each link's phase open, and unlocked frames settle it."""
        if unknown_phases(self.setup) == self.readings.shape[1]:
            return torch.ones_like(gains[..., :1])
        agreement = (self.readings * gains.conj() * self.counted.unsqueeze(1)).unflatten(1, (self.setup.users, -1))
        return link_phases(agreement, self.setup.downlink)

    def _from_magnitudes(self) -> list[PhaselessState]:
        setup, amplitudes = self.setup, self.readings.abs()
        steady = self._mean_of_random(amplitudes) ** 2 / self.power  # 0.785 without direct links, and 1 with them alone
        direct = (self.power * (5.5 * steady - 4.5).clamp(0, 0.97)).sqrt() * (setup.direct is not False)
        power = (self.power - direct**2) / self.energy
        turns = uniform((1, 1, setup.elements), keyed(0)).to(power.device)
        guess = 0.3 * power.sqrt() * phasor(2 * math.pi * turns)  # any guess, to break the symmetry
        hops = replace(from_rough_links(guess, power, setup.users), links=guess * (self.readings.shape[1] == 1) / 3)
        alone = copy.copy(self)
        alone.setup, alone.fits_hops = replace(setup, feedback="power"), False
        state = alone._state(hops, guess @ self.patterns.mT + direct, power * self.energy, direct**2)
        if self.readings.shape[1] == 1 and self.in_a_loop:
            return [state]
        if self.readings.shape[1] == 1:
            floor = self._floors()[1]
            quiet = (self.power - floor) / self.energy
            return [
                state,
                self._state(
                    replace(hops, variance=quiet), guess @ self.patterns.mT, self.power - floor, 0 * floor, floor
                ),
            ]
        state, posterior = alone.rounds(state, FIRST_ROUNDS)
        states = []
        if setup.feedback == "unlocked" and direct.any():  # strong direct links are a phase reference by themselves
            steady_gains = direct * self._phases_to_agree(direct) * torch.ones_like(amplitudes)
            states.append(self._state(hops, steady_gains, power * self.energy, direct**2))
        for mirrored in self._mirrorings():
            mean = posterior.mean.conj() if mirrored else posterior.mean
            phases = self._phases_to_agree(self.design.gains(mean))
            if setup.feedback in POWERS:
                phases = link_phases(mean[..., :-1].unflatten(1, (setup.users, -1))).conj()
            hops = from_rough_links(mean[..., :-1] * phases, state.hops.variance, setup.users)
            target = phases * (state.target.conj() if mirrored else state.target)
            states.append(replace(state, hops=hops, target=target))
        return states

    def _state(
        self, hops: HopEstimate, gains: Tensor, spread: Tensor, direct_power: Tensor, floor: Any = 0.0
    ) -> PhaselessState:
        noise = USUAL_NOISE * self.power.mean(1, keepdim=True)
        message = Message.of(self._above(floor), gains, spread + 1e-12, noise, self.setup)
        kept = self.counted.unsqueeze(1).expand_as(gains)
        precision = torch.where(kept, message.precision, 1e-6 / self.power)
        direct = direct_power + 0.1 * self.power if self.setup.direct is not False else 1e-12 * self.power
        return PhaselessState(
            self.unit, noise, hops, direct, message.target * kept, precision, kept, floor + 0 * noise, 0 * self.unit
        )

    def rounds(self, state: PhaselessState, count: int) -> tuple[PhaselessState, LinkPosterior]:
        """The state after some rounds, and its posterior."""
        for _ in range(count):
            fit_threads()
            posterior = self._posterior(state)
            state = self._new_priors(self._new_messages(state, posterior), posterior)
        return state, self._posterior(state)

    def _posterior(self, state: PhaselessState) -> LinkPosterior:
        prior = torch.cat([state.hops.variance, state.direct_variance], -1)
        return LinkPosterior(self.design, pad(state.hops.links, (0, 1)), prior, state.target, state.precision)

    def _other_errors(self, state: PhaselessState) -> Tensor:
        """The variance that rounding adds to a reading, and drift to an old frame."""
        age = torch.arange(self.readings.shape[-1], 0, -1, device=self.readings.device)
        return self.rounding * squared(self.readings) + FLOOR_ERROR * state.floor + self.drift * age * self.power

    def _new_messages(self, state: PhaselessState, posterior: LinkPosterior) -> PhaselessState:
        expected, spread, noise = posterior.expected, posterior.spread, state.noise + self._other_errors(state)
        total, counted = spread + noise, self.counted.unsqueeze(1)
        readings = self._above(state.floor)
        surprise = amplitude_error(readings, expected, total) ** 2 / total
        can_tell = self.random.unsqueeze(1) | ((spread < 0.25 * self.power) & self.in_a_loop)
        kept = counted & ~(can_tell & (surprise > 15 * (5 * median(surprise, counted)).clamp_min(1)))
        message = Message.of(torch.where(kept, readings, 0), expected, spread, noise, self.setup)

        # The noise and the prior's variance move toward where the predictions are as wrong as they claim to be.
        excess, typical = kept * (message.squared_error / total - 1), self.power.mean(1, keepdim=True)
        of_noise, of_prior = kept * state.noise / total, kept * spread / total
        reflected = self.energy * (state.hops.variance + squared(state.hops.links)).mean((1, 2), keepdim=True)
        stated = self.unit.view(-1, 1, 1) ** -2
        usual = (
            USUAL_NOISE * reflected if self.setup.infers_noise else stated.clamp(1e-3 * reflected, typical + reflected)
        )
        pull = (of_noise * excess).sum((1, 2), keepdim=True) + 0.5 * (usual / state.noise).log()
        level = state.noise * (pull / (2 * of_noise.square().sum((1, 2), keepdim=True) + 1)).clamp(-0.7, 0.7).exp()
        level = level.clamp(1e-5 * typical, typical)
        if not self.setup.infers_noise:
            level = level.clamp_min(torch.minimum(stated, typical))
        if not self.fits_hops:
            factor = (of_prior * excess).sum(-1, keepdim=True) / (2 * of_prior.square().sum(-1, keepdim=True) + 4)
            state = replace(
                state, hops=replace(state.hops, variance=state.hops.variance * factor.clamp(-0.3, 0.3).exp())
            )

        precision = torch.where(kept, message.precision, 1e-6 / total)
        share = torch.where(kept & state.kept, DAMPING, 1.0).double()
        damped = state.precision.lerp(precision, share)
        target = (
            state.target + (torch.where(kept, message.target, expected) - state.target) * share * precision / damped
        )
        score = (torch.where(kept, message.log_likelihood, -12 - total.log()) * counted).sum((1, 2))
        return replace(state, noise=level, target=target, precision=damped, kept=kept, score=score.nan_to_num(-1e30))

    def _new_priors(self, state: PhaselessState, posterior: LinkPosterior) -> PhaselessState:
        hops, change = state.hops, posterior.mean[..., :-1] - state.hops.links
        share, direct_share = posterior.removed.split(1, -1)
        most = 4 * torch.maximum(self.power, self.power.mean(1, keepdim=True)) / self.energy
        direct = state.direct_variance
        if self.setup.direct is not False:
            direct = (squared(posterior.mean[..., -1:]) / direct_share).mean(1, keepdim=True).expand_as(direct)
            direct = state.direct_variance.lerp(
                direct.clamp(self.power / self.readings.shape[-1] / 2, most * self.energy), 0.5
            )
        if self.fits_hops:
            return replace(state, hops=fit_hops(hops, change, share, most, self.places), direct_variance=direct)

        if self.places is not None:  # a single hop's wave, as the links along one axis share it
            frequency = (hops.rx.frequency.unsqueeze(2) + hops.tx.frequency.unsqueeze(1)).flatten(1, 2)
            wave, frequency = fit_wave(hops.links + 1.5 * change, frequency, self.places)
            side = {"tx" if self.setup.users == 1 else "rx": frequency}
            tx, rx = (
                replace(hop, frequency=side.get(name, 0 * hop.frequency))
                for name, hop in (("tx", hops.tx), ("rx", hops.rx))
            )
            hops = replace(hops, tx=tx, rx=rx, links=wave)
        least = 0.02 * squared(hops.links).mean(-1, keepdim=True) + 1e-4 * most
        variance = hops.variance.clamp(least, most.clamp_min(least))
        return replace(state, hops=replace(hops, variance=variance), direct_variance=direct)

    def real_numbers_an_unknown(self) -> float:
        """The real numbers that the frames hold, over those that two hops take."""
        setup, links = self.setup, self.readings.shape[1]
        unknowns = 2 * setup.elements * (setup.users + setup.senders - 1)
        return self.readings.shape[-1] * (2 * links - unknown_phases(setup)) / unknowns

    def check(self, state: PhaselessState, posterior: LinkPosterior, assumed: Tensor) -> Check:
        """`assumed` is the noise that the answer will count on."""
        total = posterior.spread + state.noise + self._other_errors(state)
        counted = self.counted & state.kept.all(1)
        readings = self._above(state.floor)
        share = predicted_share(amplitude_error(readings, posterior.expected, total), readings.abs(), counted)
        information = (state.kept * (state.noise / total) ** 2).sum((1, 2)) / 2
        ample = torch.full_like(share, self.real_numbers_an_unknown() >= 2.5, dtype=torch.bool) & (counted.sum(-1) > 16)
        ratio = state.noise.flatten() / assumed
        return Check(
            share, ratio, torch.where(ample, ratio * (information + 1e-9).rsqrt(), torch.inf), ample, ample & False
        )


def _rounding_variance(readings: Tensor, arrived: Tensor) -> Tensor:
    """`[B, 1, 1]`: over a reading's power. It is what rounding to whole or half dB adds, if the readings show that."""
    levels, variance = (
        20 * readings.abs().clamp_min(1e-300).log10(),
        readings.real.new_full((len(readings), 1, 1), 1e-5),
    )
    for step in (0.5, 1.0):
        turns = phasor(2 * math.pi * levels / step) * arrived.unsqueeze(1)
        on_grid = (turns.sum(-1).abs() > 0.99 * arrived.sum(-1, keepdim=True)).all(-1) & (arrived.sum(-1) > 3)
        variance = variance.masked_fill(on_grid.view(-1, 1, 1), (step * math.log(10) / 20) ** 2 / 6)
    return variance


class _Scaled:
    """A `LinkPosterior` in the units and the precision of a `Fit`."""

    def __init__(self, inner: LinkPosterior, factor: Tensor, has_direct: Tensor, dtype: torch.dtype) -> None:
        self.inner, self.factor, self.dtype = inner, factor.unsqueeze(-1), dtype
        self.links = (inner.mean[..., :-1] * self.factor.unsqueeze(-1)).to(dtype)
        self.direct = (inner.mean[..., -1] * self.factor * has_direct.unsqueeze(-1)).to(dtype)

    def variance(self, v: Tensor | None = None) -> Tensor:
        return (self.inner.variance(v) * self.factor**2).to(self.dtype.to_real())

    def as_kalman(self, dense: bool) -> Kalman:
        """A filter that goes on from here, with the covariance of a typical link."""
        inner, scale = self.inner, self.factor.unsqueeze(-1)
        if inner.mean.shape[1] > 1:
            prior, precision = inner.prior[..., -2:].log().mean(1, True).exp(), inner.precision.mean(1, True)
            inner = LinkPosterior(inner.design, inner.mean[:, :1], prior, precision + 0j, precision)
        links, real = torch.cat([self.links, self.direct.unsqueeze(-1)], -1), self.dtype.to_real()
        power = squared(self.links).mean((1, 2)).unsqueeze(-1)
        if dense or inner.design.gram is None:
            return Kalman(links, DenseCovariance((inner.covariance()[:, 0].mT * scale**2).to(self.dtype)), power)
        columns = (inner.design.rows * inner.prior).mH @ torch.linalg.cholesky_ex(inner.inverse[:, 0]).L
        columns = pad((columns.conj() * scale).to(self.dtype), (0, max(RANK - columns.shape[-1], 0)))
        return Kalman(links, LowRankCovariance((inner.prior[:, 0] * self.factor**2).to(real), columns), power)


@dataclass(frozen=True)
class PhaselessEstimator:
    """`random` says how many of the first patterns were random, if that is known."""

    setup: RadioSetup
    drift: float = 0.0
    random: int | None = None
    rounds: int = FIRST_ROUNDS
    later_rounds: int = LATER_ROUNDS

    def fit(
        self, frames: Frames, calibration: Calibration | None = None, earlier: Any = None, anew: bool = False
    ) -> Fit:
        """Go on from an `earlier` fit's knowledge, if it is given. With `anew`, new initial guesses compete with it."""
        unit = typical_amplitude(frames) / UNIT
        work = _Work(frames, unit if earlier is None else earlier.unit, self.setup, self.drift, self.random)
        states = [] if earlier is None else [_extended(earlier, frames.arrived.shape[1])]
        rounds = self.later_rounds
        if earlier is None or anew:
            states, rounds = states + work.initial_states(), self.rounds
        if len(states) > 1:
            states = [work.rounds(state, TRIAL_ROUNDS)[0] for state in states]
        state, posterior = work.rounds(reduce(lambda a, b: choose(b.score > a.score, b, a), states), rounds)

        noise = state.noise.flatten() if self.setup.infers_noise else state.unit**-2
        direct_error = state.direct_variance[..., 0] * (1 - posterior.removed[..., 1])
        has_direct = (squared(posterior.mean[..., -1]) / direct_error).mean(-1) > 1 + 4 / direct_error.shape[1]
        has_direct = has_direct if self.setup.direct is None else torch.full_like(has_direct, self.setup.direct)
        scale = (state.unit * noise.sqrt() if self.setup.infers_noise else 1 + 0 * noise).to(self.setup.dtype.to_real())
        calibration = Calibration(scale, state.kept.all(1) | ~work.arrived, has_direct)
        scaled = _Scaled(posterior, noise.rsqrt(), has_direct, self.setup.dtype)
        return Fit(scaled, calibration, state, lambda: work.check(state, posterior, noise))


def _extended(state: PhaselessState, frames: int) -> PhaselessState:
    """With messages that say nothing yet for the new frames."""
    more = (0, frames - state.target.shape[-1])
    faint = (1e-9 * state.precision.amax(-1, keepdim=True)).expand(-1, -1, more[1])
    precision = torch.cat([state.precision, faint], -1)
    return replace(state, target=pad(state.target, more), precision=precision, kept=pad(state.kept, more))
