"""The figures that solvers maximize, and their closed-form gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from risnet.systems.least_power import LeastPower
from risnet.systems.links import Links
from risnet.systems.rates import max_isr_db_of, rates_of

ObjectiveFunction = Callable[[Any, Tensor], Tensor]  # a user's own, of a `Channel` and v

# Each is a function of the gains and the users' weights.
CRITERIA: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "sum_rate": lambda gains, weights: (weights * rates_of(gains)).sum(-1),
    "min_rate": lambda gains, weights: rates_of(gains).amin(-1),
    "nulling": lambda gains, weights: -max_isr_db_of(gains),
}
OBJECTIVES = (*CRITERIA, "min_power")


def score(objective: str | ObjectiveFunction, links: Links, v: Tensor) -> Tensor:
    """`[B]`: how good v, or any point of the `links`, is. Higher is better.

    The objective is "sum_rate", "min_rate", "nulling", or a function of a channel and v.
    """
    if isinstance(objective, OwnObjective):
        return objective.at(links, v)
    if callable(objective):
        return objective(links.pairs_at(v), links.geometry.coefficients(links.split(v)[0]))
    if objective == "nulling":
        return -links.max_isr_db(v)
    if objective == "min_power":
        return smooth_score(objective, links, _negated_powers(links, v))[0]
    rates = links.rates(v)
    return links.mean(links.weights * rates).sum(-1) if objective == "sum_rate" else links.mean(rates).amin(-1)


def smooth_score(objective: str, links: Links, rates: Tensor, temperature: float = 0.01) -> tuple[Tensor, Tensor]:
    """The log of an objective, and its derivative in each of the `rates`. A change of 0.01 is one of 1%.

    The minimum rate is a soft minimum of the logs, which at a high `temperature` is their mean.
    """
    if objective == "min_rate":
        each = links.mean(rates).clamp_min(1e-30)
        shortfall = each.log() / -temperature
        shares = shortfall.softmax(-1).clamp_min(1e-12) / (each * links.channels)  # denormal numbers are slow
        return -temperature * shortfall.logsumexp(-1), links.spread(shares).expand_as(rates)
    sign, weights = (-1, torch.ones_like(links.weights)) if objective == "min_power" else (1, links.weights)
    total = (sign * links.mean(weights * rates).sum(-1, keepdim=True)).clamp_min(1e-30)
    return sign * total.log().squeeze(-1), weights / links.spread(total * links.channels)


def _negated_powers(links: Links, point: Tensor) -> Tensor:
    if links.targets is None:
        raise ValueError("the objective min_power needs the users' rates; use risnet.minimize_power")
    return LeastPower(links.targets).linearize(links.received(links.split(point)[0]), None)[0]


class OwnObjective:
    """An objective that takes the links and a point, and so can see more than a channel and v."""

    def at(self, links: Links, point: Tensor) -> Tensor:
        """`[B]`."""
        raise NotImplementedError

    def __call__(self, channel: Any, v: Tensor) -> Tensor:
        return self.at(channel.links(), v)
