"""Alternating projection between the null space and unit modulus: the paper's Algorithm 1."""

from torch import Tensor

from risnet.metrics import TARGET_DB
from risnet.solvers.nulling.base import NullingSolver
from risnet.solvers.nulling.projection_step import ProjectionState, StepSizes, projection_step
from risnet.support.checks import number
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links


class AlternatingProjection(NullingSolver[ProjectionState]):
    """Null the interference by projecting in turn onto {A v + b = 0} and onto {|v_n| = 1}.

    Args:
        max_iterations: the most steps that a sample takes.
        target_db: stop once the maximum ISR is below this.
        step_size: how far to go toward the null space; 1 lands on it.
        momentum: the share of the last move that is added to each step.
        tolerance: the least fall of the leakage, in dB, that counts.
        patience: a sample has stalled after this many steps without such a fall.
    """

    block_steps = 64

    def __init__(
        self,
        max_iterations: int = 10_000,
        target_db: float = TARGET_DB,
        step_size: float = 1.0,
        momentum: float = 0.0,
        tolerance: float = 0.005,
        patience: int = 200,
    ) -> None:
        super().__init__(max_iterations, target_db, tolerance, patience, check_every=16 if momentum else 20)
        self.step_size = number("step_size", step_size, 0)
        self.momentum = number("momentum", momentum, 0, 1)

    @also_called_v
    def start(self, links: Links, v: Tensor) -> ProjectionState:
        return ProjectionState(links, v, links.nullspace, previous=v)

    def step(self, state: ProjectionState, iteration: int) -> ProjectionState:
        return projection_step(state, StepSizes(self.step_size, self.momentum))


class MomentumAP(AlternatingProjection):
    """Alternating projection as a heavy-ball method, with about a sixth of the iterations.

    Near a null, AP is gradient descent on a quadratic with curvatures between about 0.01 and 1. The
    defaults are close to the best heavy-ball constants for that range. Its first steps overshoot, so it keeps
    the signal strength only of a start that is near a null already.
    """

    def __init__(
        self,
        max_iterations: int = 2000,
        target_db: float = TARGET_DB,
        step_size: float = 3.0,
        momentum: float = 0.66,
        tolerance: float = 0.005,
        patience: int = 100,
    ) -> None:
        super().__init__(max_iterations, target_db, step_size, momentum, tolerance, patience)
