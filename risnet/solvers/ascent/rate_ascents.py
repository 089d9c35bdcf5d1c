"""What the Gauss-Newton step raises: the sum rate, a soft minimum rate, or the worst ISR."""

import math
from dataclasses import replace

from torch import Tensor

from risnet.metrics import TARGET_DB
from risnet.solution import Status
from risnet.solvers.ascent.gauss_newton import TINY, AscentState, GaussNewtonSolver, Utility
from risnet.support.checks import number, whole
from risnet.support.phasors import squared
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.rates import max_isr_db_of, powers, rates_of


def _falling(first: float, last: float, iteration: int, steps: int) -> float:
    """Geometric descent from `first` at iteration 0 to `last` from iteration `steps` on."""
    return last if iteration >= steps else float(first * (last / first) ** (iteration / steps))


class GaussNewtonAscent(GaussNewtonSolver):
    """Maximize the weighted sum rate.

    Args:
        max_iterations: the most steps that a sample takes.
        continuation: steps over which the noise falls to its true value while sum_k log SINR_k is
            maximized, so that no link is switched off early. Use about 15 from a random start.
        first_noise: the noise at the first of those steps, over its true value.
        tolerance: the least gain, in bit/s/Hz, that counts.
        patience: a sample has converged after this many steps without such a gain.
    """

    objective = "sum_rate"

    def __init__(
        self,
        max_iterations: int = 100,
        continuation: int = 0,
        first_noise: float = 100.0,
        tolerance: float = 0.003,
        patience: int = 3,
    ) -> None:
        super().__init__(max_iterations, tolerance, patience)
        self.warm_up = whole("continuation", continuation)
        self.first_noise = number("first_noise", first_noise, 1)

    def progress(self, state: AscentState) -> Tensor:
        return state.links.mean(state.links.weights * rates_of(state.gains)).sum(-1)

    def utility(self, gains: Tensor, weights: Tensor, iteration: int) -> Utility:
        signal, interference = powers(gains)
        signal = signal + TINY
        disturbance = interference + _falling(self.first_noise, 1.0, iteration, self.warm_up)
        sinr = signal / disturbance
        if iteration < self.warm_up:
            return Utility((weights * sinr.log()).flatten(1).sum(-1), weights, signal, disturbance)
        return Utility((weights * sinr.log1p()).flatten(1).sum(-1), weights * sinr / (1 + sinr), signal, disturbance)


class SmoothedMaxMin(GaussNewtonSolver):
    """Maximize the minimum rate, through a soft minimum of the log SINRs whose temperature falls.

    Args:
        max_iterations: the most steps that a sample takes.
        continuation: steps over which the temperature falls, and in their first half the noise too.
        first_noise: the noise at the first step, over its true value. Use 1 to refine a good point.
        first_temperature: in nats; above 1 all pairs count about alike.
        last_temperature: the soft minimum is within this times log K of the true one.
        tolerance: a sample has converged once it gains no more than this many bit/s/Hz in 3 steps.
    """

    objective = "min_rate"
    streams = 1  # of a user

    def __init__(
        self,
        max_iterations: int = 100,
        continuation: int = 24,
        first_noise: float = 10.0,
        first_temperature: float = 2.0,
        last_temperature: float = 0.005,
        tolerance: float = 3e-4,
    ) -> None:
        super().__init__(max_iterations, tolerance, patience=3)
        self.warm_up = whole("continuation", continuation)
        self.first_noise = number("first_noise", first_noise, 1)
        self.first_temperature = number("first_temperature", first_temperature, 1e-6)
        self.last_temperature = number("last_temperature", last_temperature, 1e-6)

    def progress(self, state: AscentState) -> Tensor:
        by_stream = state.links.mean(rates_of(state.gains))
        return by_stream.unflatten(-1, (self.streams, -1)).sum(1).amin(-1)

    def utility(self, gains: Tensor, weights: Tensor, iteration: int) -> Utility:
        noise = _falling(self.first_noise, 1.0, iteration, self.warm_up // 2)
        temperature = _falling(self.first_temperature, self.last_temperature, iteration, self.warm_up)
        signal, interference = powers(gains)
        return soft_minimum(signal + TINY, interference + noise, temperature, self.streams)


class LeastLeakage(GaussNewtonSolver):
    """Minimize the maximum ISR itself, as a soft minimum of the SINRs under a noise that falls to nothing.

    Unlike the solvers that work in an orthonormal basis, it spends no effort on directions that hardly
    leak, and it keeps the signals up. That suits nearly dependent links, and channels with no null.
    """

    objective = "nulling"
    plateau, features = Status.STALLED, Feature.PAIRS | Feature.OTHER_SURFACE

    def __init__(self, max_iterations: int = 150, continuation: int = 20) -> None:
        super().__init__(max_iterations, tolerance=0.1, patience=10)
        self.warm_up = whole("continuation", continuation)

    def start(self, links: Links, point: Tensor) -> AscentState:
        return super().start(links.with_noise(squared(links.dense()).sum(-1).mean(-1) + TINY), point)

    def progress(self, state: AscentState) -> Tensor:
        return -max_isr_db_of(state.gains)

    def solved(self, state: AscentState) -> Tensor:
        return max_isr_db_of(state.gains) < TARGET_DB

    def utility(self, gains: Tensor, weights: Tensor, iteration: int) -> Utility:
        signal, interference = powers(gains)
        noise = _falling(1e-5, 1e-14, iteration, self.warm_up)
        return soft_minimum(signal + TINY, interference + noise, temperature=1.0)


def short_steps(objective: str, steps: int, damping: float, corrections: int) -> GaussNewtonSolver:
    """Just so many steps, for a point that is near its optimum.

    Args:
        objective: "sum_rate" or "min_rate".
        steps: how many to take.
        damping: of the first step. More of it keeps the steps shorter.
        corrections: the most times that a step is bent back toward low interference.
    """
    fair = SmoothedMaxMin(steps, continuation=0, last_temperature=0.1)
    ascent = GaussNewtonAscent(steps) if objective == "sum_rate" else fair
    ascent.first_damping, ascent.corrections = damping, corrections
    ascent.tolerance, ascent.patience = math.inf, 0  # to have taken the steps is to have converged
    ascent.first_check = ascent.check_every = steps
    return ascent


def soft_minimum(signal: Tensor, disturbance: Tensor, temperature: Tensor | float, streams: int = 1) -> Utility:
    """Over shared channels and its `streams`, a user's SINR is the one that gives its mean rate.

    The `temperature` may be `[B, 1]`.
    """
    if streams > 1:
        shape = len(signal), -1, signal.shape[-1] // streams
        by_user = soft_minimum(signal.reshape(shape), disturbance.reshape(shape), temperature)
        return replace(by_user, shares=by_user.shares.view(signal.shape), signal=signal, disturbance=disturbance)
    if signal.ndim == 2:
        shortfall, pooling = (disturbance / signal).log() / temperature, None
    else:
        sinr = signal / disturbance
        rate = sinr.log1p().mean(1).clamp_min(TINY)
        pooling = sinr / ((1 + sinr) * sinr.shape[1] * -(-rate).expm1().unsqueeze(1))
        shortfall = rate.expm1().log() / -temperature
    of_users = shortfall.softmax(-1).clamp_min(1e-12)  # denormal numbers are slow
    shares = of_users if pooling is None else of_users.unsqueeze(1) * pooling
    guard = 1 / shares[0].numel()  # or a step for the worst pair would swamp the others with interference
    value = (-temperature * shortfall.logsumexp(-1, keepdim=True)).squeeze(-1)
    return Utility(value, shares, signal, disturbance, of_users / temperature, guard, pooling)
