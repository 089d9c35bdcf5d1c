"""An objective of the user's own, which may also ask for the precoder and for data of its own."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from risnet.solvers.objectives import OwnObjective
from risnet.solvers.solution import SurfaceSolution
from risnet.solvers.stage import at_power
from risnet.support.arrays import as_tensor
from risnet.surfaces.architecture import Architecture
from risnet.surfaces.controls import Controls
from risnet.surfaces.surface import Surface
from risnet.systems.links import Links
from risnet.systems.system import System


class UserObjective(OwnObjective):
    """It calls `function` on the samples of `channel` that some links stand for, with what the elements really do.

    The solver must be given `channel`, which is numbered so that each part of the batch knows its samples.
    """

    def __init__(self, function: Callable[..., Tensor], channel: System, surface: Surface | None, data: Any) -> None:
        self.function, self.surface, self.flat = function, surface or Surface(), channel.flatten()
        self.wants_precoder = _takes(function, "precoder")
        if self.wants_precoder and not channel.model.has_precoder:
            raise ValueError("the objective takes a precoder, but pairs have none")
        self.data = None if data is None else _flat_data(data, channel)
        numbers = torch.arange(len(self.flat), device=channel.device).view(channel.batch_shape)
        self.channel = channel._replace(numbers=numbers)

    def at(self, links: Links, point: Tensor) -> Tensor:
        assert links.origin is not None
        samples = links.origin.source[0].numbers[links.origin.samples]
        channel, (setting, precoder) = self.flat[samples], links.split(point)
        answer = at_power(SurfaceSolution(precoder=precoder, **self._parts(links, setting)), channel.power)
        v = answer if isinstance(links.geometry, Architecture) else answer.v
        keywords = {} if self.data is None else {"data": _select(self.data, samples)}
        if self.wants_precoder:
            return self.function(channel, v, precoder=answer.precoder, **keywords)
        return self.function(channel.as_pairs(answer), v, **keywords)

    def _parts(self, links: Links, setting: Tensor) -> Any:
        if isinstance(links.geometry, Architecture):
            return links.geometry.parts(setting)
        return {"v": Controls(self.surface, self.flat.elements, setting.device).realize(setting)[0]}


def _takes(function: Callable[..., Any], name: str) -> bool:
    try:
        parameter = inspect.signature(getattr(function, "forward", function)).parameters.get(name)
    except (TypeError, ValueError):
        return False
    return parameter is not None and parameter.default is parameter.empty


def _flat_data(data: Any, channel: System) -> Any:
    if isinstance(data, Mapping):
        return {name: _flat_data(part, channel) for name, part in data.items()}
    data, batch = as_tensor("data", data).detach().to(channel.device, copy=True), channel.batch_shape
    if data.shape[: len(batch)] != batch:
        raise ValueError(f"data must begin with the batch shape {list(batch)}, got the shape {list(data.shape)}")
    return data.reshape(batch.numel(), *data.shape[len(batch) :])


def _select(data: Any, samples: Tensor) -> Any:
    return {name: _select(part, samples) for name, part in data.items()} if isinstance(data, dict) else data[samples]
