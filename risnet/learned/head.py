"""The last layer of a network that sets a surface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from risnet.objectives.named import as_objective, check_rates
from risnet.objectives.own import ObjectiveFunction, OwnObjective
from risnet.problem import Problem
from risnet.solution import Solution, at_power
from risnet.solvers.core.call import this_call
from risnet.solvers.core.general import problem_settings
from risnet.solvers.downlink.best_precoder import with_best_precoder, with_precoder
from risnet.support.arrays import Array, as_tensor, broadcasts, complex_dtype, require_finite
from risnet.support.combinations import check_combination
from risnet.support.modes import numerics
from risnet.surfaces.controls import reduces_exactly
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System, check_channel


class SurfaceHead(nn.Module):
    """Turns any real numbers into a setting that the surface can make, and adds the best precoder if there is one.

    It has no weights. Its answer is differentiable in the numbers and in the channel, and finite states pass the
    gradient straight through. The numbers come in pairs, a real part and an imaginary part, and their scale does not
    matter. An element has one pair for what it reflects. It has a second for what a two-sided surface passes on, or G
    for its row of a connected block. On an active surface a third number follows, whose mean leaves some power unused.

    Args:
        surface: a `Surface`, or its settings. None is the ideal surface.
        objective: what a precoder is to serve: "sum_rate", "min_rate", "min_power", or a function as in `maximize`.
            The objective and the weights of `compare`, `Learner` or a command take its place.
        rates: for "min_power", what each user must get, in bit/s/Hz.

    >>> import risnet
    >>> head = SurfaceHead(Surface(connected=4))
    >>> head(risnet.Scenario(2, 16).sample(5, generator=0), torch.randn(5, 16, head.features)).scattering.shape
    torch.Size([5, 4, 4, 4])
    """

    is_a_head = True  # so that `bind` takes the surface and the rates from it, where none are stated

    def __init__(
        self,
        surface: Surface | Mapping[str, Any] | None = None,
        objective: str | ObjectiveFunction = "sum_rate",
        rates: Array | None = None,
    ) -> None:
        super().__init__()
        check_rates(objective, rates)
        self.surface = as_surface(surface)
        self.problem = Problem(as_objective(objective, rates), surface=self.surface)
        # A null does not survive rounding, yet a network may still learn to come near one.
        check_combination(*([] if self.problem.objective.aims_at_null else self.problem.features))

    @property
    def features(self) -> int:
        """How many numbers it takes for each element."""
        return (self.surface or Surface()).geometry().features

    def settings(self) -> dict[str, Any]:
        """Its arguments, as plain numbers and lists."""
        return {"objective": self.problem.objective.setting} | problem_settings(self.problem)

    def extra_repr(self) -> str:
        return f"{self.surface or Surface()}, objective={self.problem.objective.setting!r}, features={self.features}"

    def forward(self, channel: System, x: Array, weights: Array | None = None) -> Solution:
        """The answer for the numbers x, `[..., N, features]`. Channels share a setting where x has the size 1.

        `weights`, `[..., K]`, are the users' weights in the sum rate that a precoder serves.
        """
        check_channel(channel)
        x = self._checked(channel, as_tensor("x", x))
        channel = channel.to(torch.promote_types(channel.dtype, complex_dtype(x)))
        problem = self._problem_for(channel, x, weights)
        with numerics(channel.device):
            rows = problem.rows(channel)
            before = rows.links(slice(None))
            links = problem.on_surface(before, None)
            assert links.controls is not None
            numbers = x.to(channel.dtype.to_real()).expand(*rows.groups.settings, -1, -1).reshape(-1, *x.shape[-2:])
            point = with_best_precoder(links, links.controls.setting_of_numbers(numbers), problem.objective)
            solution = problem.objective.finished(problem.solution(Solution.of(point), links, before, False), before)
            solution = at_power(solution, links.model, rows.channel.power).from_rows(rows.groups)
        if isinstance(problem.objective, OwnObjective) and channel.model.has_precoder:
            solution = with_precoder(solution, problem, channel)
        this_call().filled.append((solution.precoder, True))
        return solution

    def _checked(self, channel: System, x: Tensor) -> Tensor:
        """x with as many batch axes as the channel."""
        batch, own = channel.batch_shape, (channel.elements, self.features)
        if x.is_complex():
            raise ValueError("x must be real; torch.view_as_real turns complex numbers into pairs")
        if x.shape[-2:] != own or not broadcasts(x.shape[:-2], batch):
            raise ValueError(
                f"x must have the shape [..., N, features] = {[*batch, *own]}, with the size 1 along a shared axis; "
                f"got {list(x.shape)}"
            )
        require_finite("x", x, x.ndim - 2)
        return x.to(channel.device)[(None,) * (len(batch) + 2 - x.ndim)]

    def _problem_for(self, channel: System, x: Tensor, weights: Array | None) -> Problem:
        surface = self.surface or Surface()
        shared = tuple(axis for axis, size in enumerate(channel.batch_shape) if x.shape[axis] == 1 and size > 1)
        problem = replace(self.problem, surface=surface, shared=shared, by_element=not reduces_exactly(surface))
        return this_call().posed(problem.with_whole_blocks(), weights, channel)
