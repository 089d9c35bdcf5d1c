"""The figures that solvers maximize, and their closed-form gradients."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from risnet.metrics import max_isr_db_of, powers, rates_of
from risnet.systems.links import Links
from risnet.systems.model import own_links

ObjectiveFunction = Callable[[Any, Tensor], Tensor]  # a user's own, of a `Channel` and v

# Each is a function of the gains and the users' weights.
CRITERIA: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "sum_rate": lambda gains, weights: (weights * rates_of(gains)).sum(-1),
    "min_rate": lambda gains, weights: rates_of(gains).amin(-1),
    "nulling": lambda gains, weights: -max_isr_db_of(gains),
}


def score(objective: str | ObjectiveFunction, links: Links, v: Tensor) -> Tensor:
    """`[B]`: how good v, or any point of the `links`, is. Higher is better.

    The objective is "sum_rate", "min_rate", "nulling", or a function of a channel and v.
    """
    if callable(objective):
        return objective(links.pairs_at(v), links.geometry.coefficients(links.split(v)[0]))
    return CRITERIA[objective](links.gains(v), links.weights)


def by_link(own: Tensor, cross: Tensor) -> Tensor:
    """`[..., K, K]` with own[k] on the diagonal and cross[k] on the rest of row k."""
    return torch.where(own_links(own), own.unsqueeze(-1), cross.unsqueeze(-1))


def rate_slopes(gains: Tensor, weights: Tensor) -> Tensor:
    """The gradient of sum_k weights[k] rate[k] in the gains; `Links.adjoint` carries it back to v.

    With D = interference + 1 and T = signal + D, the slope is 2 gain / (T ln 2) for a desired link and
    2 gain (1/T - 1/D) / ln 2 for an interfering one.
    """
    signal, interference = powers(gains)
    own = (2 / math.log(2)) * weights / (signal + interference + 1)
    return gains * by_link(own, -own * signal / (interference + 1))
