"""Surfaces with 2^bits phases: plain rounding, and rounding a few elements at a time."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from risnet.channels.links import Links, cross_only
from risnet.checks import number, one_of, whole
from risnet.cores import fit_threads
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.initializers import eigen_start, fixed_answer
from risnet.solvers.solution import History, Solution
from risnet.solvers.stage import Stage
from risnet.torus import phasor, squared

MAX_BITS = 16


def phase_index(v: Tensor, bits: int) -> Tensor:
    """Each element's m, from 0 to 2^bits - 1, of the nearest grid point exp(2 pi j m / 2^bits).

    >>> phase_index(torch.tensor([1, 1j, -1, -1j]), bits=2).tolist()
    [0, 1, 2, 3]
    """
    levels = 2 ** whole("bits", bits, 1, MAX_BITS)
    return (v.angle() * (levels / (2 * math.pi))).round().long() % levels


def nearest_on_grid(v: Tensor, bits: int) -> Tensor:
    """v with each phase rounded to the grid."""
    return phasor(phase_index(v, bits).double() * (2 * math.pi / 2**bits)).to(v.dtype)


class Rounding(Stage):
    """Round each phase to the nearest of 2^bits. It is the baseline: deep nulls do not survive it."""

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.bits = whole("bits", bits, 1, MAX_BITS)

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        return fixed_answer(links, nearest_on_grid(eigen_start(links) if v is None else v, self.bits), history)


class GradualQuantization(Stage):
    """Fix the elements to the grid a few at a time, and let the free ones make up for each rounding.

    The errors of the last elements cannot be made up for, so the weakest elements go last, and the rounds
    get smaller toward the end. The solver counts that leakage as noise from the start.

    Args:
        bits: the grid has 2^bits phases.
        objective: "sum_rate" or "min_rate".
        rounds: how many groups the elements are fixed in.
        steps: Gauss-Newton steps before each round.
        caution: the share of plain rounding's leakage that is expected to remain.
    """

    def __init__(
        self, bits: int, objective: str = "sum_rate", rounds: int = 12, steps: int = 2, caution: float = 0.1
    ) -> None:
        super().__init__()
        self.bits = whole("bits", bits, 1, MAX_BITS)
        self.rounds, self.steps = whole("rounds", rounds, 1), whole("steps", steps, 1)
        self.caution = number("caution", caution, 0)
        self.ascent = (
            GaussNewtonAscent()
            if one_of("objective", objective, ("sum_rate", "min_rate")) == "sum_rate"
            else SmoothedMaxMin(continuation=0, last_temperature=0.2)
        )

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        path = [eigen_start(links) if v is None else v.detach()]
        leakage = cross_only(squared(links.dense()).sum(-1)).sum(-1)  # what independent errors of unit variance leak
        error = (math.pi / 2**self.bits) ** 2 / 3  # the variance of a rounded phase
        state = self.ascent.start(links.with_noise(1 + self.caution * error * leakage), path[0])
        influence = squared(state.columns).sum(-1).sqrt()
        for done in range(1, self.rounds + 1):
            fit_threads()
            for _ in range(self.steps * (3 if done == 1 else 1)):
                state = self.ascent.step(state, iteration=0)
                if history:
                    path.append(state.v)
            rounded = nearest_on_grid(state.v, self.bits)
            reluctance = torch.where(state.free > 0, (rounded - state.v).abs() / (influence + 1e-30), -1)
            free = reluctance.argsort(stable=True).argsort() >= links.elements * (1 - (1 - done / self.rounds) ** 1.5)
            v = torch.where(free, state.v, rounded)
            damping = state.damping.clamp(max=1)
            state = replace(
                state,
                v=v,
                gains=state.links.gains(v),
                turn=0 * state.turn,
                damping=damping,
                free=free.to(state.free),
            )
        record = History.along(links, [*path[:-1], state.v]) if history else None
        return Solution.of(state.v, self.steps * (self.rounds + 2), record)
