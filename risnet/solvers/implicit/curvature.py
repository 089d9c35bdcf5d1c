"""Minus the Hessian of an objective, and how to solve with it.

It is singular along every direction that changes no rate, such as the surface's common phase or a stream's own phase.
So an eigenvalue x is inverted as x / (x + floor)^2. That is 1 / x well above the floor, and zero well below it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent
from risnet.solvers.implicit.neighbourhood import Neighbourhood

MOST_DENSE = 400  # entries of a step, up to which the whole matrix is cheaper than products with it
PIECE = 2**19  # entries of the links that one pass through autograd multiplies
DAMPINGS = 30  # that are tried for a step
MOST_PRODUCTS = 500  # of one solve by conjugate gradients
ROUNDINGS = 100  # an eigenvalue below so many roundings of the largest is zero
# Away from a maximum, flat directions seem to be curved by about the gradient's norm, or `DOUBT` times that at most.
FLAT, NEVER_FLAT, DOUBT = 1e-9, 1e-4, 30
FEW_CHANNELS = 32  # stand for all in the preconditioner


class Curvature:
    """Its products come from autograd, through the objective's gradient, and so are exact at any SNR."""

    def __init__(self, around: Neighbourhood, point: Tensor) -> None:
        with torch.enable_grad():
            self.step = around.no_step().requires_grad_()
            self.gradient = around.slope(around.moved(point, self.step))[1]
        self.rounding = ROUNDINGS * torch.finfo(self.step.dtype).eps
        self.steepness = self.gradient.detach().norm(dim=-1, keepdim=True).nan_to_num(0, 0, 0)  # zero at a maximum

    def _zero_beside(self, largest: Tensor) -> Tensor:
        """`[B, 1]`: the eigenvalue below which a direction counts as flat."""
        unit = largest.clamp_max(1)  # our objectives are logs, but a user's own may have any scale
        flat = torch.minimum(FLAT * unit + DOUBT * self.steepness, NEVER_FLAT * unit)
        return flat + self.rounding * largest + torch.finfo(largest.dtype).tiny ** 0.25

    def times(self, vectors: Tensor) -> Tensor:
        """The product with `[B, F]`, or with each of `[count, B, F]`."""
        many = vectors.ndim > 2
        (product,) = torch.autograd.grad(self.gradient, self.step, vectors, retain_graph=True, is_grads_batched=many)
        return -product.nan_to_num(0, 0, 0)

    def along(self, direction: Tensor) -> Tensor:
        """`[B, 1]`: the size of the curvature along a direction."""
        return (_dot(direction, self.times(direction)) / _dot(direction, direction)).abs().nan_to_num(0, 0, 0)

    def damping_within(self, gradient: Tensor, radius: Tensor) -> Tensor:
        """`[B, 1]`: a damping that keeps the step for that gradient within the `radius`."""
        return gradient.norm(dim=-1, keepdim=True) / radius

    def damped_solve(self, vector: Tensor, damping: Tensor) -> Tensor:
        """A step uphill for the gradient `vector`, with the `damping`, `[B, 1]`, added to every eigenvalue."""
        raise NotImplementedError

    def solve(self, vector: Tensor) -> Tensor:
        """The inverse on the directions that matter. It is damped where the point is no maximum."""
        raise NotImplementedError


def curvature_at(around: Neighbourhood, point: Tensor) -> Curvature:
    """In the form that suits its size."""
    return (DenseCurvature if around.reach.shape[-1] <= MOST_DENSE else IterativeCurvature)(around, point)


class DenseCurvature(Curvature):
    """The eigenvalues and eigenvectors, after which a solve costs two products."""

    def __init__(self, around: Neighbourhood, point: Tensor) -> None:
        super().__init__(around, point)
        links, size = around.links, self.step.shape[-1]
        entries = links.direct.shape[:-1].numel() * max(links.elements, links.senders)
        units = torch.eye(size, dtype=self.step.dtype, device=self.step.device).unsqueeze(1).expand(-1, len(links), -1)
        pieces = units.split(max(1, PIECE // entries))
        matrix = torch.cat([Curvature.times(self, some) for some in pieces]).movedim(0, 1)
        del self.gradient  # and with it autograd's graph
        self.values, self.axes = torch.linalg.eigh((matrix + matrix.mT) / 2)
        self.zero = self._zero_beside(self.values.abs().amax(-1, keepdim=True))
        self.upward = -self.values[:, :1].clamp_max(0)  # it is zero at a maximum

    def times(self, vectors: Tensor) -> Tensor:
        return self._filtered(vectors, self.values)

    def damping_within(self, gradient: Tensor, radius: Tensor) -> Tensor:
        """About the least that does, of a grid. Near a maximum that is next to none."""
        most = super().damping_within(gradient, radius)
        grid = most * 0.6 ** torch.arange(DAMPINGS, dtype=most.dtype, device=most.device)
        damped = (self.values + self.upward + self.zero).unsqueeze(1) + grid.unsqueeze(-1)
        steps = (gradient.unsqueeze(1) @ self.axes) / damped
        return torch.where(steps.norm(dim=-1) <= radius, grid, most).amin(-1, keepdim=True)

    def damped_solve(self, vector: Tensor, damping: Tensor) -> Tensor:
        matters = self.values.square() / (self.values.square() + self.zero.square())
        return self._filtered(vector, matters / ((self.values + self.upward).maximum(self.zero) + damping))

    def solve(self, vector: Tensor) -> Tensor:
        values = self.values.abs()
        return self._filtered(vector, values / (values + self.zero + self.upward + self.steepness) ** 2)

    def _filtered(self, vector: Tensor, factors: Tensor) -> Tensor:
        return ((vector.unsqueeze(1) @ self.axes * factors.unsqueeze(1)) @ self.axes.mT).squeeze(1)


class IterativeCurvature(Curvature):
    """Conjugate gradients, whose memory grows only as the channels do."""

    def __init__(self, around: Neighbourhood, point: Tensor) -> None:
        super().__init__(around, point)
        self.precondition = _preconditioner(around, point)
        probe = torch.arange(self.step.shape[-1], device=point.device).square().to(self.step).sin().expand_as(self.step)
        typical = self.times(probe).norm(dim=-1, keepdim=True) / probe.norm(dim=-1, keepdim=True)
        self.zero = self._zero_beside(typical * math.sqrt(self.step.shape[-1]))
        self.floor = self.zero + self.steepness

    def damped_solve(self, vector: Tensor, damping: Tensor) -> Tensor:
        is_rounding = vector.norm(dim=-1, keepdim=True) < 1e-3 * self.zero  # no solve would settle on that
        return self._conjugate_gradients(vector * ~is_rounding, damping + self.zero, tolerance=1e-2)[0]

    def solve(self, vector: Tensor) -> Tensor:
        """A second solve takes out what the first has put along the directions that change nothing."""
        first, is_upward = self._conjugate_gradients(vector, self.floor, tolerance=1e-4)
        idle = self.floor * first * ~is_upward
        matters = idle.norm(dim=-1, keepdim=True) > 1e-4 * vector.norm(dim=-1, keepdim=True)
        if not matters.any():
            return first
        return torch.where(matters, self._conjugate_gradients(vector - idle, self.floor, tolerance=1e-4)[0], first)

    def _conjugate_gradients(self, vector: Tensor, damping: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """The solution, and `[B, 1]` where the objective was found to curve upward. There it stops short."""
        solution, residual, direction = torch.zeros_like(vector), vector, self.precondition(vector)
        error = _dot(residual, direction)
        goal, is_upward = tolerance**2 * error, error < 0
        for count in range(min(MOST_PRODUCTS, 2 * vector.shape[-1])):
            running = (error > goal) & ~is_upward
            if not running.any():
                break
            product = self.times(direction) + damping * direction
            along = _dot(direction, product)
            is_upward = is_upward | (running & (along <= 0))
            length = torch.where(running & ((along > 0) | (count == 0)), error / along.abs(), 0).nan_to_num(0, 0, 0)
            solution, residual = solution + length * direction, residual - length * product
            preconditioned = self.precondition(residual)
            error, before = _dot(residual, preconditioned), error
            direction = preconditioned + (error / before).nan_to_num(0, 0, 0) * direction
        return solution, is_upward


def _preconditioner(around: Neighbourhood, point: Tensor) -> Callable[[Tensor], Tensor]:
    """Steps that add interference are far more curved than the others. The Gauss-Newton model knows them."""
    links, ascent = around.links.thinned(FEW_CHANNELS), GaussNewtonAscent()
    if around.held or links.model.is_dual or links.users == 1 or not around.links.are_within(ascent.features):
        return Tensor.clone
    model = ascent.model_at(ascent.start(links, point))
    return lambda vector: model.inverse(vector / around.reach) / around.reach


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)
