"""What the interference-nulling solvers share: their goal, and what it means to miss it."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from risnet.metrics import NULLED_DB, TARGET_DB
from risnet.solution import Solution, Status
from risnet.solvers.core.driver import Iterate, IterativeSolver
from risnet.solvers.nulling.feasibility import is_infeasible
from risnet.support.checks import number
from risnet.support.phasors import squared
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.nullspace import Nullspace


@dataclass(frozen=True)
class NullingIterate(Iterate):
    nullspace: Nullspace


State = TypeVar("State", bound=Iterate)


class NullingSolver(IterativeSolver[State]):
    """An iterative solver that has converged once the maximum ISR is below `target_db`.

    Progress is measured in dB of leakage, and so is `tolerance`.
    """

    plateau, aims_at_null = Status.STALLED, True

    def __init__(
        self, max_iterations: int, target_db: float, tolerance: float, patience: int, check_every: int
    ) -> None:
        super().__init__(max_iterations, tolerance, patience, check_every)
        self.target_db = number("target_db", target_db)

    def residual(self, state: State) -> Tensor:
        """`[B, M]`: what the algorithm drives to zero."""
        assert isinstance(state, NullingIterate)
        return state.nullspace.residual(state.links.geometry.coefficients(state.v))

    def progress(self, state: State) -> Tensor:
        return -10 * squared(self.residual(state)).sum(-1).clamp_min(1e-36).log10()

    def solved(self, state: State) -> Tensor:
        return state.links.max_isr_db(state.v) < self.target_db

    @also_called_v
    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        """Iterate, then settle the status of the samples that missed the target: nulled anyway, or infeasible."""
        solution = super().solve(links, start, history)
        missed = solution.status != Status.CONVERGED
        if not missed.any():
            return solution
        status = solution.status.masked_fill(is_infeasible(links, missed), Status.INFEASIBLE)
        enough = NULLED_DB if self.target_db == TARGET_DB else self.target_db
        status.masked_fill_(links.max_isr_db(solution.v) < enough, Status.CONVERGED)
        return replace(solution, status=status)
