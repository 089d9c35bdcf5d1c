"""The two kinds of step that `UnrolledAscent` unrolls. Both ask a `Steering` for their constants."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.learned.initializer import strong_signals
from risnet.objectives.objective import Objective
from risnet.objectives.rates import SUM_RATE
from risnet.runner.loop import repeat
from risnet.solvers.ascent.gauss_newton import TINY, AscentState, StepModel, Utility
from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent, soft_minimum
from risnet.solvers.core.initializers import random_start
from risnet.solvers.core.views import linear_part, mean_channel
from risnet.support.blocks import constant
from risnet.systems.links import Links
from risnet.systems.rates import powers, rates_of

OF_A_USER, OF_A_SAMPLE = 4, 4  # the figures that the network reads
CONSTANTS = 6  # of a step
DEEPENING_STEPS = 3  # that follow where the aim is a null

# A schedule has the constants of the first step, of the middle one and of the last.
Schedule = Sequence[Sequence[float]]
# From the figures, `[B, K, OF_A_USER]` and `[B, OF_A_SAMPLE]`, and a schedule, to this step's `[B, K, CONSTANTS]`.
# A constant that is for a whole sample is the mean over its users.
Steering = Callable[[Tensor, Tensor, Schedule], Tensor]


class GaussNewtonSteps:
    """For pairs that interfere, whose good points are a thin, curved set. A step is that of `GaussNewtonAscent`.

    The constants are the logs of the damping, of a user's extra noise, of its weight and of the soft minimum's
    temperature; the momentum; and the logit of how readily a weak user is given up.
    """

    # It was tuned on generated channels of several kinds and powers.
    SCHEDULE = ((-1.0, -3.3, 0, 0.5, 0.6, -1.4), (-0.4, -8.4, 0, -0.7, 0.4, 1.4), (1.6, -22.0, 0, -2.2, 0.2, 4.6))
    DEEPENING = (5.0, -30.0, 0, 0, 0, 0)  # of a step that does nothing but cancel interference

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def initial_points(self, links: Links, count: int | None) -> Tensor:
        """`[B, S, P]`. Pairs of single antennas get one with strong signals, and the others are random."""
        if links.model.has_precoder:
            return _random_points(links, count or 2).detach()
        count = count or (4 if links.shared else 1)
        centre = mean_channel(links.thinned(1)).then(linear_part).links
        strong = links.point(links.geometry.setting_of(strong_signals(centre))).unsqueeze(1)
        strong = strong if links.geometry.is_ideal else strong.detach()  # the way to other settings has corners
        return strong if count == 1 else torch.cat([strong, _random_points(links, count - 1)], 1)

    def start(self, links: Links, point: Tensor) -> AscentState:
        return GaussNewtonAscent().start(links, point)

    def step(self, state: AscentState, steering: Steering) -> AscentState:
        """Plan a move, keep it to about a radian an element, and correct it once for the curve of the surface."""
        links, (signal, interference) = state.links, powers(state.gains)
        constants = steering(*self._figures(state, signal, interference), self.SCHEDULE)
        log_damping, _, _, _, momentum, _ = constants.mean(1).unbind(-1)
        noise = self._noise(links, signal, constants[..., 1])
        here = self._utility(links, state.gains, noise, constants)
        model = StepModel(replace(state, damping=log_damping.exp()), here)

        drift = momentum.unsqueeze(-1) * state.move
        planned = drift + model.solve(model.residual + model.apply(drift))
        planned = planned * (1 + _stride(state, planned).square()).pow(-0.25).unsqueeze(-1)
        gains = links.gains(links.move(state.point, planned))
        surprise = model.change(gains, self._utility(links, gains, noise, constants)) - model.apply(planned)
        move = planned + model.solve(surprise)
        point = links.move(state.point, move)
        return replace(state, point=point, gains=links.gains(point), move=move)

    def finished(self, state: AscentState) -> Tensor:
        """The last point, which is at a deep null if that is the aim."""
        count = DEEPENING_STEPS if self.objective.aims_at_null else 0
        return repeat(self.step, state, [self._deepening] * count)[-1].point

    def _deepening(self, of_users: Tensor, of_sample: Tensor, tuned: Schedule) -> Tensor:
        """The `Steering` of a step toward the nearest null."""
        return constant(self.DEEPENING, of_users).expand(*of_users.shape[:2], -1)

    def settled(self, state: AscentState, share: float) -> AscentState:
        """With that share of the elements fixed at their states, the nearest first. The others make up for them."""
        links = state.links
        assert links.controls is not None
        setting, precoder = links.split(state.point)
        rounded = links.controls.straight_to_states(setting)
        distance = torch.where(state.free[:, : links.elements] > 0, (rounded - setting).detach().abs(), -1)
        is_free = distance.argsort(stable=True).argsort() >= share * links.elements
        point = links.point(torch.where(is_free, setting, rounded), precoder)
        free = torch.cat([is_free.to(state.free), state.free[:, links.elements :]], -1)
        return replace(state, point=point, gains=links.gains(point), move=state.move * free, free=free)

    def _noise(self, links: Links, signal: Tensor, log_extra: Tensor) -> Tensor:
        """Extra noise, in step with the signals, keeps the first steps long. A null does not count the true noise."""
        extra = links.spread(links.mean(signal).mean(-1, keepdim=True) * log_extra.exp())
        return extra + (TINY if self.objective.aims_at_null else 1)

    def _utility(self, links: Links, gains: Tensor, noise: Tensor, constants: Tensor) -> Utility:
        _, _, log_weight, log_temperature, _, giving_up = constants.unbind(-1)
        signal, interference = powers(gains)
        signal, disturbance = signal + TINY, interference + noise
        if self.objective.is_fair:
            return soft_minimum(
                signal, disturbance, log_temperature.mean(1, keepdim=True).exp(), links.model.streams_of_a_user
            )
        weights, sinr = links.weights * links.spread(log_weight.exp()) + 1e-12, signal / disturbance
        offset = 0 if self.objective.aims_at_null else links.spread(giving_up.sigmoid())
        value = (weights * (sinr + offset).log()).flatten(1).sum(-1)
        return Utility(value, weights * sinr / (sinr + offset), signal, disturbance)

    def _figures(self, state: AscentState, signal: Tensor, interference: Tensor) -> tuple[Tensor, Tensor]:
        links, stride = state.links, _log(_stride(state, state.move))
        levels = [
            links.mean(x) / 5 for x in (signal.log1p(), interference.log1p(), math.log(2) * rates_of(state.gains))
        ]
        of_users = torch.stack([*levels, _log(links.mean(links.weights))], -1)
        spare = min(math.log(state.move.shape[-1] / links.users**2) / 2, 2)
        sizes = constant([spare, _log_count(links.channels), _log_count(links.users)], stride)
        return of_users, torch.cat([stride.unsqueeze(-1), sizes.expand(len(links), -1)], -1)


@dataclass(frozen=True)
class GradientState:
    links: Links
    point: Tensor
    move: Tensor  # [B, P]: the last one, in units in which a norm of 1 turns an element by about a radian


class GradientSteps:
    """For a downlink's dual uplink and for a single link, where nothing is thin. A step costs one gradient.

    The constants are the logs of the lengths of the surface's step and the precoder's, of a user's weight and of the
    soft minimum's temperature; and the momenta of the surface and the precoder.
    """

    # It was tuned on generated channels of several kinds and powers.
    SCHEDULE = ((2.5, -1.0, 0, 1.5, -0.2, 0.7), (0.5, -1.9, 0, -0.3, 0.3, 0.6), (-1.6, -2.8, 0, -2.0, 0.8, 0.6))

    def __init__(self, objective: Objective) -> None:
        self.objective = objective if objective.is_smooth else SUM_RATE  # a single pair has no null to aim at

    def initial_points(self, links: Links, count: int | None) -> Tensor:
        """`[B, S, P]`, at random."""
        return _random_points(links, count or 2)

    def settled(self, state: GradientState, share: float) -> GradientState:
        """Rounding ruins no null here, so it waits for the end."""
        return state

    def finished(self, state: GradientState) -> Tensor:
        """The last point."""
        return state.point

    def start(self, links: Links, point: Tensor) -> GradientState:
        return GradientState(links, point, torch.zeros_like(links.influence(point)))

    def step(self, state: GradientState, steering: Steering) -> GradientState:
        """Each part moves by the gradient over its usual curvature, but by no more than about a radian an element."""
        links, reach = state.links, state.links.influence(state.point).rsqrt()
        rates, gradient_of = links.linearize(state.point)
        size = links.geometry.parameters(links.elements)
        last_moves = state.move[:, :size], state.move[:, size:]
        constants = steering(*self._figures(links, rates, last_moves), self.SCHEDULE)
        of_sample = constants.mean(1).split(1, -1)

        shares, curvature = self._shares(links, rates, constants[..., 2].exp(), of_sample[3].exp())
        gradient = gradient_of(shares) * reach / curvature
        slopes, moves = (gradient[:, :size], gradient[:, size:]), []
        for slope, log_length, momentum, last in zip(slopes, of_sample[:2], of_sample[4:], last_moves, strict=True):
            step = slope * log_length.exp()
            moves.append(step * (1 + step.square().sum(-1, keepdim=True)).rsqrt() + momentum * last)
        move = torch.cat(moves, -1)
        return GradientState(links, links.move(state.point, move * reach), move)

    def _shares(self, links: Links, rates: Tensor, weights: Tensor, temperature: Tensor) -> tuple[Tensor, Tensor]:
        """The slope in each rate of what this step raises, and `[B, 1]` about its curvature."""
        if self.objective.sets_precoder:  # then the rates are minus the powers, and there is no user to favour
            shares, growth = self.objective.smooth(links, rates, 1.0)[1], rates.abs()
        else:
            shares = self.objective.smooth(links, rates, temperature)[1] * links.spread(weights)
            growth = rates / (1 + math.log(2) * rates)
        return shares, (shares * growth).flatten(1).sum(-1, keepdim=True) + 1e-15

    def _figures(self, links: Links, rates: Tensor, last_moves: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        each = links.mean(rates).abs().clamp_max(1e3)
        share = each / (each.mean(-1, keepdim=True) + 1e-15)
        of_users = torch.stack([each.log1p(), _log(each), _log(share), _log(links.mean(links.weights))], -1)
        strides = torch.stack([_log(move.square().sum(-1)) for move in last_moves], -1)
        crowding = min(links.direct.shape[-2] / links.senders, 2)
        sizes = constant([crowding, _log_count(links.channels)], each)
        return of_users, torch.cat([strides, sizes.expand(len(links), -1)], -1)


def _random_points(links: Links, count: int) -> Tensor:
    return random_start(links, 0, count).unflatten(0, (-1, count))


def _stride(state: AscentState, move: Tensor) -> Tensor:
    """`[B]`: about the mean square of the radians by which the elements turn. In a block each has many ways to."""
    coefficients_of_an_element = state.links.geometry.features // 2
    return move.square().sum(-1) * (coefficients_of_an_element / state.links.elements)


def _log_count(count: int) -> float:
    """It stops growing where more of them change little, so that a network is never asked far beyond its training."""
    return math.log(min(count, 8)) / 2


def _log(value: Tensor) -> Tensor:
    """On a scale that suits a network."""
    return (value + 1e-4).log() / 4
