"""Nulling in closed form for pure line of sight: the paper's Theorem 1, made constructive."""

import random
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from risnet.metrics import NULLED_DB
from risnet.objectives.rates import NULLING
from risnet.solution import History, Solution, Status
from risnet.solvers.core.pool import from_points
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Stage
from risnet.support.checks import whole
from risnet.support.phasors import phasor
from risnet.support.renamed import also_called_v
from risnet.surfaces.layout import array_shape
from risnet.systems.links import Links
from risnet.systems.rates import max_isr_db_of

ORDERINGS = 128


def sufficient_side(users: int) -> int:
    """The side of a line-of-sight array that Theorem 1 shows to be enough for nulling.

    The theorem gives sum_{i < K(K-1)} 4^i, which is the degree of a polynomial. Its coefficients, and so
    the elements, number one more.

    >>> sufficient_side(3)
    1366
    """
    return (4 ** (whole("users", users, 1) * (users - 1)) - 1) // 3 + 1


class LineOfSightNulling(Stage):
    """Null the L = K(K-1) interference links of a pure line-of-sight channel with 2^L elements.

    Along an axis of the array, link i is a geometric sequence of ratio z_i. The polynomial
    prod_i (1 - (z / z_i)^(2^i)) has unit-modulus coefficients and vanishes at every z_i, and its factors
    may be split between the axes. It has further zeros, which can fall on a desired link, so several
    orders of the factors are tried and the lowest ISR is kept. A channel that is not pure line of
    sight, or has direct links, ends as stalled. Any v passed in is ignored.

    Args:
        shape: (elements a row, rows), whose product must be a multiple of 2^L. By default, as near to a
            square as N divides.
    """

    aims_at_null = True

    def __init__(self, shape: Sequence[int] | None = None) -> None:
        super().__init__()
        self.shape = None if shape is None else array_shape(shape)

    @also_called_v
    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        across, down = self.shape or array_shape(links.elements)
        count = links.users * (links.users - 1)
        if across * down != links.elements:
            raise ValueError(f"shape {across} x {down} does not hold the channel's {links.elements} elements")
        if links.elements % 2**count:
            raise ValueError(
                f"the closed form for K={links.users} needs a multiple of 2^{count} elements, got {links.elements}"
            )

        # Factor f pairs up the elements whose index along one axis differs in one bit.
        n = torch.arange(links.elements, device=links.direct.device)
        factors = [(2**bit, n % across >> bit & 1) for bit in range(_twos(across))]
        factors += [(across * 2**bit, n // across >> bit & 1) for bit in range(_twos(down))]
        rows = links.double().interfering()[0]
        candidates = []
        shuffler = random.Random(0)
        for order in sorted({tuple(shuffler.sample(range(count), count)) for _ in range(ORDERINGS)}):
            phase = torch.zeros(len(links), links.elements, dtype=torch.float64, device=n.device)
            for link, (distance, flipped) in zip(order, factors, strict=False):
                phase += flipped * (-rows[:, link, :1] * rows[:, link, distance : distance + 1].conj()).angle()
            candidates.append(phasor(phase).to(links.direct.dtype))
        best = from_points(Search(links, NULLING, False), torch.stack(candidates, 1)).winner
        status = best.status.masked_fill(max_isr_db_of(links.gains(best.v)) >= NULLED_DB, Status.STALLED)
        return replace(best, status=status, history=History.along(links, [best.v]) if history else None)


def _twos(count: int) -> int:
    """How many times 2 divides `count`."""
    return (count & -count).bit_length() - 1
