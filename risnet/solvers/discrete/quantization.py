"""Plain rounding to the elements' states, and rounding a few elements at a time."""

import math
from typing import Any

import torch
from torch import Tensor

from risnet.objectives.named import RATES, as_objective
from risnet.objectives.objective import Objective
from risnet.runner.loop import block, repeat
from risnet.solution import Solution
from risnet.solvers.ascent.gauss_newton import SecondOrderSolver
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.core.initializers import eigen_start, fixed_answer
from risnet.solvers.core.stage import Stage
from risnet.support.checks import number, one_of, whole
from risnet.support.phasors import squared, straight_through
from risnet.support.renamed import also_called_v
from risnet.surfaces.states import Grid
from risnet.systems.features import Feature
from risnet.systems.links import Links


def checked_bits(bits: int | None) -> int | None:
    """A stage's `bits`, or a ValueError."""
    return None if bits is None else int(Grid(bits).bits)


def states_of(links: Links, bits: int | None) -> Grid:
    """The grid of `bits`, or else the states of the surface that the links pass through."""
    states = links.geometry.states if bits is None else Grid(bits)
    if states is None:
        raise ValueError("bits must be given, unless the stage runs inside OnSurface with a finite set of states")
    return states


def rounded(states: Grid, v: Tensor) -> Tensor:
    """v with each entry at its nearest state."""
    return states.at(states.nearest(v), v.dtype)


class Rounding(Stage):
    """Round each phase to the nearest of 2^bits. It is the baseline: deep nulls do not survive it."""

    features, aims_at_null = Feature.ALL, None

    def __init__(self, bits: int | None = None) -> None:
        super().__init__()
        self.bits = checked_bits(bits)

    def round(self, links: Links, v: Tensor) -> Tensor:
        """The coefficients on the grid."""
        return rounded(states_of(links, self.bits), v.detach())

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        v, precoder = (eigen_start(links), None) if start is None else links.split(start)
        return fixed_answer(links, links.point(self.round(links, v), precoder), history)


class StraightThroughQuantizer(Rounding):
    """`Rounding` on the way forward; on the way back, as if each phase had been turned by a fixed angle."""

    def round(self, links: Links, v: Tensor) -> Tensor:
        return super().round(links, v) * straight_through(v)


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

    features = Feature.ALL

    def __init__(
        self,
        bits: int | None = None,
        objective: str | Objective = "sum_rate",
        rounds: int = 12,
        steps: int = 2,
        caution: float = 0.1,
    ) -> None:
        super().__init__()
        self.bits = checked_bits(bits)
        self.rounds, self.steps = whole("rounds", rounds, 1), whole("steps", steps, 1)
        self.caution = number("caution", caution, 0)
        self.objective = objective if isinstance(objective, Objective) else one_of("objective", objective, RATES)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (
            ascent := state["_modules"].pop("ascent", None)
        ) is not None:  # earlier pickles hold it in place of the name
            state["objective"] = ascent.objective
        super().__setstate__(state)

    def _ascent(self, links: Links) -> tuple[Any, int]:
        """What moves the free elements, and its steps a round. Quasi-Newton steps serve all links, but gain less."""
        objective = as_objective(self.objective)
        if not links.are_within(SecondOrderSolver.features) or links.model.is_dual:
            return LBFGS(objective, max_iterations=1, temperature=0.1), 3 * self.steps
        return (
            SmoothedMaxMin(continuation=0, last_temperature=0.2) if objective.is_fair else GaussNewtonAscent()
        ), self.steps

    @also_called_v
    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        ascent, steps = self._ascent(links)
        start, noisy = ascent.default_start(links) if start is None else start.detach(), links
        if not links.model.is_dual:  # there the precoder cancels what the errors leak
            error = (math.pi / states_of(links, self.bits).count) ** 2 / 3  # the variance of a rounded phase
            noisy = links.with_noise(1 + self.caution * error * links.model.leakage(squared(links.dense()).sum(-1)))
        return Solution.along(
            links, self._path(noisy, ascent, steps, start, history), steps * (self.rounds + 2), history
        )

    @block
    def _path(self, links: Links, ascent: Any, steps: int, start: Tensor, history: bool) -> list[Tensor]:
        states, elements, path = states_of(links, self.bits), links.elements, [start] * history
        state, free = ascent.start(links, start), torch.ones_like(links.influence(start))
        influence = squared(links.dense()).flatten(1, -2).sum(1).sqrt()
        for done in range(1, self.rounds + 1):
            passed = repeat(ascent.step, state, [0] * steps * (3 if done == 1 else 1), keep=history)
            path, state = path + [later.point for later in passed[1:]], passed[-1]
            v, precoder = links.split(state.point)
            nearest = rounded(states, v)
            reluctance = torch.where(free[:, :elements] > 0, (nearest - v).abs() / (influence + 1e-30), -1)
            moving = reluctance.argsort(stable=True).argsort() >= elements * (1 - (1 - done / self.rounds) ** 1.5)
            free = torch.cat([moving.to(free), free[:, elements:]], -1)
            state = ascent.resumed(state, links.point(torch.where(moving, v, nearest), precoder), free)
        return [*path[:-1], state.point]
