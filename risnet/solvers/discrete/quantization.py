"""Plain rounding to the elements' states, and rounding a few elements at a time."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from risnet.channels.elements import Grid, phase_index
from risnet.channels.links import Links
from risnet.checks import number, one_of, whole
from risnet.cores import fit_threads
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.initializers import eigen_start, fixed_answer
from risnet.solvers.solution import History, Solution
from risnet.solvers.stage import BOTH, Stage
from risnet.torus import squared

__all__ = ["GradualQuantization", "Rounding", "phase_index"]


def checked_bits(bits: int | None) -> int | None:
    """A stage's `bits`, or a ValueError."""
    return None if bits is None else int(Grid(bits).bits)


def states_of(links: Links, bits: int | None) -> Grid:
    """The grid of `bits`, or else the states of the surface that the links pass through."""
    states = links.surface.states if bits is None else Grid(bits)
    if states is None:
        raise ValueError("bits must be given, unless the stage runs inside OnSurface with a finite set of states")
    return states


def rounded(states: Grid, v: Tensor) -> Tensor:
    """v with each entry at its nearest state."""
    return states.at(states.nearest(v), v.dtype)


class Rounding(Stage):
    """Round each phase to the nearest of 2^bits. It is the baseline: deep nulls do not survive it."""

    systems, aims_at_null = BOTH, None

    def __init__(self, bits: int | None = None) -> None:
        super().__init__()
        self.bits = checked_bits(bits)

    def round(self, links: Links, v: Tensor) -> Tensor:
        """The coefficients on the grid."""
        return rounded(states_of(links, self.bits), v.detach())

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        v, precoder = (eigen_start(links), None) if v is None else links.split(v)
        return fixed_answer(links, links.point(self.round(links, v), precoder), history)


class GradualQuantization(Stage):
    """Fix the elements to their states a few at a time, and let the free ones make up for each rounding.

    The errors of the last elements cannot be made up for, so the weakest elements go last, and the rounds
    get smaller toward the end. The solver counts that leakage as noise from the start. A precoder stays free.

    Args:
        bits: the grid has 2^bits phases. Inside `OnSurface`, None takes the surface's states.
        objective: "sum_rate" or "min_rate".
        rounds: how many groups the elements are fixed in.
        steps: Gauss-Newton steps before each round.
        caution: the share of plain rounding's leakage that is expected to remain.
    """

    systems = BOTH

    def __init__(
        self,
        bits: int | None = None,
        objective: str = "sum_rate",
        rounds: int = 12,
        steps: int = 2,
        caution: float = 0.1,
    ) -> None:
        super().__init__()
        self.bits = checked_bits(bits)
        self.rounds, self.steps = whole("rounds", rounds, 1), whole("steps", steps, 1)
        self.caution = number("caution", caution, 0)
        self.ascent = (
            GaussNewtonAscent()
            if one_of("objective", objective, ("sum_rate", "min_rate")) == "sum_rate"
            else SmoothedMaxMin(continuation=0, last_temperature=0.2)
        )

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        states, elements = states_of(links, self.bits), links.elements
        path = [self.ascent.default_start(links) if v is None else v.detach()]
        leakage = links.leaking(squared(links.dense()).sum(-1))  # what independent errors of unit variance leak
        error = (math.pi / states.count) ** 2 / 3  # the variance of a rounded phase
        state = self.ascent.start(links.with_noise(1 + self.caution * error * leakage), path[0])
        influence = squared(state.columns).sum(-1).sqrt()
        for done in range(1, self.rounds + 1):
            fit_threads()
            for _ in range(self.steps * (3 if done == 1 else 1)):
                state = self.ascent.step(state, iteration=0)
                if history:
                    path.append(state.v)
            v, precoder = links.split(state.v)
            nearest = rounded(states, v)
            reluctance = torch.where(state.free[:, :elements] > 0, (nearest - v).abs() / (influence + 1e-30), -1)
            free = reluctance.argsort(stable=True).argsort() >= elements * (1 - (1 - done / self.rounds) ** 1.5)
            point = links.point(torch.where(free, v, nearest), precoder)
            state = replace(
                state,
                v=point,
                gains=state.links.gains(point),
                turn=0 * state.turn,
                damping=state.damping.clamp(max=1),
                free=torch.cat([free.to(state.free), state.free[:, elements:]], -1),
            )
        record = History.along(links, [*path[:-1], state.v]) if history else None
        return Solution.of(state.v, self.steps * (self.rounds + 2), record)
