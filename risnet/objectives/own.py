"""An objective of the user's own, which may also ask for the precoder and for data of its own."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from risnet.objectives.objective import Objective
from risnet.solution import Solution, as_solution, at_power, realized
from risnet.support.arrays import as_tensor
from risnet.support.blocks import users_code
from risnet.support.grouping import Grouping
from risnet.surfaces.kinds import geometry_of
from risnet.systems.links import Links
from risnet.systems.system import System

ObjectiveFunction = Callable[..., Tensor]  # of a channel and v


class OwnObjective(Objective):
    """`function(channel, v)`, called alike by the solvers and in training.

    The channel has one axis of samples and then the shared axes, along which v has the size 1. On a connected,
    two-sided or active surface, v is a `Solution`. A downlink comes under its precoder, unless the function has an
    argument `precoder`. The function returns a number for each sample, or for each channel.
    """

    name, meaning, metric = "your own function", "your own function", "objective"
    is_smooth = False
    data: Any = None

    def __init__(self, function: ObjectiveFunction) -> None:
        self.function, self.wants_precoder = function, _takes(function, "precoder")

    @property
    def setting(self) -> str:
        named = self.function if hasattr(self.function, "__qualname__") else type(self.function)
        return f"{named.__module__}.{named.__qualname__}"

    def score(self, links: Links, point: Tensor) -> Tensor:
        channel = links.channel()
        answer = at_power(realized(links, Solution.of(point), through_controls=False), links.model, channel.power)
        return self._call(channel, links.spread_answer(answer), {})

    def slope(self, links: Links, point: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
        return slope_by_autograd(self, links, point)

    def finest_dtype(self, channel: System) -> torch.dtype:
        """The function may hold tensors of its own, so it only ever sees the caller's precision."""
        return channel.dtype

    def value(self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None) -> Tensor:
        return self._call(channel.by_sample(groups), as_solution(answer, channel.model).by_sample(groups), self._data())

    def _data(self, samples: Tensor | slice = slice(None)) -> dict[str, Any]:
        """The keyword with those samples' rows of the user's data, if there is any."""
        return {} if self.data is None else {"data": _select(self.data, samples)}

    def _call(self, channel: System, answer: Solution, keywords: dict[str, Any]) -> Tensor:
        v = answer.v if geometry_of(answer).is_plain else answer
        if self.wants_precoder and not channel.model.has_precoder:
            raise ValueError("the objective takes a precoder, but pairs have none")
        seen = channel if self.wants_precoder else channel.as_pairs(answer)
        with users_code():
            values = self.function(
                seen, v, **({"precoder": answer.precoder} if self.wants_precoder else {}), **keywords
            )
        batch = channel.batch_shape
        shapes = batch[:1], batch, (*batch[:1], *[1] * (len(batch) - 1))
        if not isinstance(values, Tensor) or values.is_complex() or values.shape not in shapes:
            found = f"the shape {list(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"the objective must return one real number a sample, [{len(channel)}], but gave {found}")
        return values.flatten(1).mean(1) if values.ndim > 1 else values


class OwnObjectiveOn(OwnObjective):
    """The same for the samples of one `channel` and their `data`, whatever form a solver has given their links."""

    def __init__(self, function: ObjectiveFunction, channel: System, groups: Grouping, data: Any) -> None:
        super().__init__(function)
        self.groups, self.channel = groups, channel.by_sample(groups)
        self.power = self.channel.power  # that a point's precoder stands for
        self.data = None if data is None else _by_sample(data, channel, groups)

    def at_power_of(self, weaker: System) -> "OwnObjectiveOn":
        """For points of the same channel with less power. The function still sees the power that there is."""
        other = copy.copy(self)
        other.power = self.groups.by_sample(weaker.power)
        return other

    def targets(self, channel: System) -> Tensor:
        """The number of each channel's sample."""
        numbers = torch.arange(self.groups.samples, device=channel.device).view(self.groups.settings)
        return numbers.expand(channel.batch_shape).unsqueeze(-1)

    def score(self, links: Links, point: Tensor) -> Tensor:
        assert links.targets is not None
        samples = links.targets.flatten(1)[:, 0]
        channel, answer = self.channel[samples], realized(links, Solution.of(point))
        if answer.precoder is not None:
            answer = replace(
                answer, precoder=answer.precoder.reshape(*channel.batch_shape, *answer.precoder.shape[-2:])
            )
        answer = at_power(answer, links.model, self.power[samples]).with_shared_axes(len(self.groups.axes))
        return self._call(channel, answer, self._data(samples))


def slope_by_autograd(objective: Objective, links: Links, point: Tensor) -> tuple[Tensor, Tensor]:
    """`Objective.slope`, of the score itself."""
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        step = torch.zeros_like(links.influence(point), requires_grad=True)
        value = objective.score(links, links.move(point, step))
        if not value.requires_grad:
            raise ValueError("the objective must return one real number a sample, differentiable in v")
        (gradient,) = torch.autograd.grad(value.sum(), step, create_graph=keeps_graph)
    return value.detach().to(step.dtype), gradient


def _takes(function: Callable[..., Any], name: str) -> bool:
    try:
        parameter = inspect.signature(getattr(function, "forward", function)).parameters.get(name)
    except (TypeError, ValueError):
        return False
    return parameter is not None and parameter.default is parameter.empty


def _by_sample(data: Any, channel: System, groups: Grouping) -> Any:
    if isinstance(data, Mapping):
        return {name: _by_sample(part, channel, groups) for name, part in data.items()}
    data, batch = as_tensor("data", data).to(channel.device, copy=True), channel.batch_shape
    if data.shape[: len(batch)] != batch:
        raise ValueError(f"data must begin with the batch shape {list(batch)}, got the shape {list(data.shape)}")
    return groups.by_sample(data)


def _select(data: Any, samples: Tensor | slice) -> Any:
    return {name: _select(part, samples) for name, part in data.items()} if isinstance(data, dict) else data[samples]
