"""Newton steps to an exact maximum, whose answer carries that maximum's derivative.

At a maximum the gradient g in the step is zero, whatever the channel is. So if a change of the channel adds dg to it,
the maximum moves by the step C^-1 dg, where C is minus the Hessian. Autograd finds dg, and sees none of the iterations.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from risnet.objectives.objective import Objective
from risnet.solution import Solution, Status
from risnet.solvers.core.driver import IterativeSolver, PointIterate
from risnet.solvers.implicit.corrections import Corrections
from risnet.solvers.implicit.curvature import curvature_at
from risnet.solvers.implicit.neighbourhood import Neighbourhood
from risnet.support.batching import choose, map_tensors
from risnet.support.derivatives import first_order, refuse_tangents
from risnet.systems.features import Feature
from risnet.systems.links import Links

TRIES = 3  # of a long step
# The dampings of the short steps, over the curvature along the gradient. The first ones only take back the interference
# that the long step has left. The last ones gain only near the maximum, where they save a Hessian.
SHORT_STEPS = (0.1, 0.1, 0.01, 0.0, 0.0)
ROUNDINGS = 1e3  # a step may lose so many roundings of the value
FIRST_RADIUS, LARGEST_RADIUS = 0.1, 1.0  # about the radians by which a typical element may turn in a step


@dataclass(frozen=True)
class NewtonState(PointIterate):
    value: Tensor  # [B]
    gradient: Tensor  # [B, F]
    radius: Tensor  # [B, 1]: no step is longer
    left: Tensor  # [B]: the length of the last undamped step, which says how far away the maximum is
    left_before: Tensor  # [B]: the same one Hessian earlier


class Newton(IterativeSolver[NewtonState]):
    """From near a maximum of the objective's smooth form, on any links. The answer is differentiable in them.

    With `only_precoder`, the surface stays as it is, and the answer is also differentiable in its setting.
    """

    features, works_on_links, unit_modulus = Feature.ALL, False, False
    plateau = Status.STALLED

    def __init__(self, objective: Objective, max_iterations: int, only_precoder: bool = False) -> None:
        super().__init__(max_iterations, tolerance=0, patience=4)
        self.objective, self.only_precoder = objective.with_distinct_maxima(), only_precoder

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        wants_gradient = torch.is_grad_enabled()
        refuse_tangents("a maximum", [start, links.direct])
        # The search's own uses of autograd are none of the caller's graph.
        with torch.inference_mode(False), torch.no_grad(), torch.autograd.set_detect_anomaly(False):
            fixed = map_tensors(_fit_for_autograd, links)
            found = super().solve(fixed, _fit_for_autograd(start), history)
        point = found.point
        if self.only_precoder:
            point = links.point(links.split(start)[0], links.split(point)[1])
        if not wants_gradient:
            return found.at(point)
        around = self._around(links, point)
        gradient = around.slope(around.moved(point, around.no_step()))[1]
        if not gradient.requires_grad:
            return found.at(point)
        with torch.no_grad(), torch.autograd.set_detect_anomaly(False):
            curvature = curvature_at(self._around(fixed, found.point), found.point)
        step = first_order(curvature.solve, gradient, "a maximum")  # C^-1 g is zero there, and only its change counts
        return found.at(around.moved(point, step))

    def start(self, links: Links, point: Tensor) -> NewtonState:
        around = self._around(links, point)
        point = around.moved(point, around.no_step())
        value, gradient = around.slope(point)
        radius, far = torch.full_like(value, FIRST_RADIUS).unsqueeze(-1), torch.full_like(value, torch.inf)
        return NewtonState(links, point, value, gradient, radius, far, far)

    def progress(self, state: NewtonState) -> Tensor:
        return state.value

    def solved(self, state: NewtonState) -> Tensor:
        """The last step was tiny; or it was short, and rounding keeps it from getting any shorter."""
        rounding = torch.finfo(state.left.dtype).eps
        return (state.left < rounding**0.6) | ((state.left < rounding**0.3) & (state.left > state.left_before / 2))

    def step(self, state: NewtonState, iteration: int) -> NewtonState:
        """One Hessian serves a long step, which is shortened until it gains, and then a few short ones."""
        around = self._around(state.links, state.point)
        curvature, corrections = curvature_at(around, state.point), Corrections(around, state.point)
        rounding = ROUNDINGS * torch.finfo(state.value.dtype).eps * (1 + state.value.abs())

        def keep_if_better(best: NewtonState, start: Tensor, step: Tensor) -> tuple[NewtonState, Tensor]:
            point = around.moved(start, step)
            value, gradient = around.slope(point)
            is_better = value >= best.value - rounding
            return choose(is_better, replace(best, point=point, value=value, gradient=gradient), best), is_better

        best, has_gained = state, torch.zeros_like(state.value, dtype=torch.bool)
        for _ in range(TRIES):
            solve = partial(curvature.damped_solve, damping=curvature.damping_within(state.gradient, best.radius))
            planned = solve(state.gradient)
            step = corrections.corrected(planned, solve)
            step = choose(step.norm(dim=-1) <= 2 * best.radius[:, 0], step, planned)  # corrections may run away
            best, is_better = keep_if_better(best, state.point, step)
            has_gained |= is_better
            if has_gained.all():
                break
            best = replace(best, radius=choose(has_gained, best.radius, best.radius / 4))
        for share in SHORT_STEPS:
            step = curvature.damped_solve(best.gradient, share * curvature.along(best.gradient))
            best = keep_if_better(best, best.point, step)[0]
        radius = choose(has_gained, 2 * best.radius, best.radius).clamp_max(LARGEST_RADIUS)
        return replace(best, radius=radius, left=step.norm(dim=-1), left_before=state.left)

    def _around(self, links: Links, point: Tensor) -> Neighbourhood:
        return Neighbourhood.of(links, point, self.objective, self.only_precoder)


def _fit_for_autograd(tensor: Tensor) -> Tensor:
    """Detached, and copied if it was made in inference mode."""
    return tensor.clone() if tensor.is_inference() else tensor.detach()
