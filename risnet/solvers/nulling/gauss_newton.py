"""Interference nulling by Levenberg-Marquardt steps on the phases."""

import torch
from torch import Tensor

from risnet.metrics import TARGET_DB
from risnet.solvers.ascent.least_squares import DampedLeastSquares
from risnet.solvers.nulling.base import NullingIterate, NullingSolver
from risnet.support.checks import number
from risnet.support.renamed import also_called_v
from risnet.systems.features import Feature
from risnet.systems.links import Links


class GaussNewtonNulling(NullingSolver[NullingIterate]):
    """Linearize the residual in the phases, and take the smallest step that cancels it.

    The residual is taken in an orthonormal basis of the interference links, and the damping is
    proportional to its norm, so convergence near a null is quadratic. A step costs about forty of AP's,
    but near N = 2K(K-1) ten steps do what AP cannot do in thousands.

    Args:
        max_iterations: the most steps that a sample takes.
        target_db: stop once the maximum ISR is below this.
        damping: the damping over the norm of the residual.
    """

    features = Feature.PAIRS | ~Feature.ANY_SYSTEM

    def __init__(self, max_iterations: int = 100, target_db: float = TARGET_DB, damping: float = 0.02) -> None:
        super().__init__(max_iterations, target_db, tolerance=0.1, patience=15, check_every=1)
        self.damping = number("damping", damping, 1e-9)

    @also_called_v
    def start(self, links: Links, v: Tensor) -> NullingIterate:
        return NullingIterate(links, v, links.around(v).nullspace)

    def step(self, state: NullingIterate, iteration: int) -> NullingIterate:
        residual = self.residual(state)
        scale = (self.damping * torch.linalg.vector_norm(residual, dim=-1, keepdim=True) + 1e-12).rsqrt()
        links = state.links
        jacobian = links.geometry.jacobian(state.point, state.nullspace.transposed.dense, scale)
        step = scale * DampedLeastSquares(jacobian).solve(residual)
        v = links.nearest(links.move(state.point, step))
        return NullingIterate(links, v, state.nullspace if links.is_linear else links.around(v).nullspace)
