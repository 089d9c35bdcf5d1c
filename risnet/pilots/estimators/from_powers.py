"""From frames without phases to a `Fit`."""

from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.pilots.estimators.calibration import Calibration, typical_amplitude
from risnet.pilots.estimators.fit import Check, Estimator, Fit, predicted_share
from risnet.pilots.estimators.kalman import RANK, DenseCovariance, Kalman, LowRankCovariance
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.estimators.phaseless.guesses import first_guesses
from risnet.pilots.estimators.phaseless.link_posterior import LinkPosterior
from risnet.pilots.estimators.phaseless.readings import Readings
from risnet.pilots.estimators.phaseless.rounds import PhaselessState, reading_errors, solve_links, take_turns
from risnet.pilots.estimators.phaseless.unknown_phases import amplitude_error
from risnet.support.batching import choose
from risnet.support.phasors import squared

TRIAL_ROUNDS = 6  # after which the first guesses are compared
AMPLE = 16  # real numbers for each unknown, with which a few rounds are enough
UNIT = 10.0  # the typical frame's amplitude in the units of the work


@dataclass(frozen=True)
class PhaselessEstimator(Estimator):
    """For powers, and for gains without a phase reference. Its knowledge holds its own calibration."""

    rounds: int = 24  # from the best of the first guesses
    later_rounds: int = 2  # from an earlier fit

    def fit(
        self, frames: Frames, knowledge: object = None, calibration: Calibration | None = None, anew: bool = False
    ) -> Fit:
        earlier = knowledge if isinstance(knowledge, PhaselessState) else None
        setup, unit = self.setup, typical_amplitude(frames) / UNIT if earlier is None else earlier.unit
        readings = Readings(frames, unit, setup, self.drift, self.random)
        states, rounds = [] if earlier is None else [earlier.extended(readings.count)], self.later_rounds
        if earlier is None or anew:
            states, rounds = states + first_guesses(readings), self.rounds
            rounds = rounds if readings.surplus < AMPLE else rounds // 3
        if len(states) > 1:
            states = [take_turns(readings, state, TRIAL_ROUNDS) for state in states]
        state = take_turns(readings, reduce(lambda a, b: choose(b.score > a.score, b, a), states), rounds)
        posterior = solve_links(readings, state)

        noise = state.noise.flatten() if setup.infers_noise else unit**-2
        scale = unit * noise.sqrt() if setup.infers_noise else torch.ones_like(unit)
        direct_error = state.direct_variance[..., 0] * (1 - posterior.removed[..., 1])
        has_direct = (squared(posterior.mean[..., -1]) / direct_error).mean(-1) > 1 + 4 / readings.links
        has_direct = has_direct if setup.direct is None else torch.full_like(has_direct, setup.direct)
        calibration = Calibration(scale.to(setup.dtype.to_real()), state.kept.all(1) | ~readings.arrived, has_direct)
        scaled = ScaledPosterior(posterior, noise.rsqrt(), has_direct, setup.dtype)
        return Fit(scaled, calibration, state, partial(_check, readings, state, posterior, noise))


def _check(readings: Readings, state: PhaselessState, posterior: LinkPosterior, assumed_noise: Tensor) -> Check:
    """With few frames, the estimate may be a wrong local optimum, and then its errors say nothing of the noise."""
    values, total = readings.above(state.floor), posterior.spread + reading_errors(readings, state)
    counted = readings.counted & state.kept.all(1)
    share = predicted_share(amplitude_error(values, posterior.expected, total), values.abs(), counted)
    ample = (counted.sum(-1) > 16) & (readings.surplus >= 2.5)
    noise = state.noise.flatten() / assumed_noise
    information = (state.kept * (state.noise / total) ** 2).sum((1, 2)) / 2
    error = torch.where(ample, noise * (information + 1e-9).rsqrt(), torch.inf)
    return Check(share.to(readings.setup.dtype.to_real()), noise, error, ample, torch.zeros_like(ample))


class ScaledPosterior:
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
