"""One setting of the surface for many channels, such as subcarriers or fading draws."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from risnet.metrics import Answer, as_answer, max_isr_db, rates
from risnet.solvers.downlink.best_precoder import best_precoder
from risnet.solvers.solution import History, Solution
from risnet.solvers.stage import Composite, Stage
from risnet.solvers.starts import OWN_AXES
from risnet.support.arrays import Array, as_tensor, broadcasts, coefficients, per_user
from risnet.support.limits import check_shared
from risnet.systems.links import Links
from risnet.systems.system import AnySystem, System, check_channel

SharedAxes = int | Sequence[int] | None


def checked_axes(shared: Any) -> tuple[int, ...]:
    """`shared` as a tuple, or a ValueError."""
    axes = () if shared is None else tuple(shared) if isinstance(shared, list | tuple | range) else (shared,)
    if any(isinstance(axis, bool) or not isinstance(axis, Integral) for axis in axes):
        raise ValueError(f"shared must be a batch axis or a tuple of them, such as 1 or (1, 2); got {shared!r}")
    return tuple(map(int, axes))


class Grouping:
    """Takes tensors from a batch shape to `[B, C]`, where C runs along the shared `axes`, and back."""

    def __init__(self, batch_shape: torch.Size, axes: Sequence[int]) -> None:
        dims = len(batch_shape)
        if any(not -dims <= axis < dims for axis in axes) or len({axis % dims for axis in axes}) != len(axes):
            raise ValueError(f"shared={list(axes)} must name distinct axes of the batch shape {list(batch_shape)}")
        self.shape, self.axes = batch_shape, sorted(axis % dims for axis in axes)
        self.last = list(range(dims - len(axes), dims))
        self.settings = torch.Size(1 if axis in self.axes else size for axis, size in enumerate(batch_shape))
        self.samples, self.channels = self.settings.numel(), math.prod(batch_shape[axis] for axis in self.axes)
        self.first_channels = tuple(slice(1 if axis in self.axes else None) for axis in range(dims))
        if not self.channels:
            raise ValueError(f"shared={list(axes)} names an empty axis of the batch shape {list(batch_shape)}")

    def grouped(self, part: Tensor) -> Tensor:
        """`[*batch_shape, ...]` to `[B, C, ...]`."""
        return part.movedim(self.axes, self.last).reshape(self.samples, self.channels, *part.shape[len(self.shape) :])

    def ungrouped(self, part: Tensor) -> Tensor:
        """The inverse of `grouped`."""
        kept = (size for axis, size in enumerate(self.shape) if axis not in self.axes)
        return part.reshape(*kept, *(self.shape[axis] for axis in self.axes), *part.shape[2:]).movedim(
            self.last, self.axes
        )

    def marked(self, channel: AnySystem) -> AnySystem:
        """The channel as `[B, C]`, marked so that its links share their setting."""
        check_shared(self.channels, channel.streams + channel.senders, channel.elements)
        return channel._map(self.grouped)._replace(shares=True)

    def one_each(self, name: str, part: Tensor, axes: int) -> Tensor:
        """`[B, ...]`: a part of a setting, with that many axes of its own. It must not vary along the shared ones."""
        if broadcasts(part.shape[:-axes], self.shape):
            copies = self.grouped(part.expand(*self.shape, *part.shape[-axes:]))
            if broadcasts(part.shape[:-axes], self.settings) or (copies == copies[:, :1]).all():
                return copies[:, 0]
        wanted = [*self.settings, *part.shape[-axes:]]
        raise ValueError(f"with shared=, the start's {name} must have the shape {wanted}, got {list(part.shape)}")


class Shared(Composite):
    """Run `stage` with one setting for all channels along the batch `axes`. A downlink keeps a precoder for each."""

    native = False  # it needs the whole batch, with its shape

    def __init__(self, stage: Stage, axes: SharedAxes) -> None:
        super().__init__()
        self.stage, self.axes = stage, list(checked_axes(axes))

    def forward(
        self,
        channel: System,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        check_channel(channel)
        groups = Grouping(channel.batch_shape, self.axes)
        if weights is not None:
            weights = groups.grouped(per_user("weights", weights, channel.noise.shape, channel.device))
        start = None if v is None else _grouped_start(groups, as_answer(channel, v))
        found: Solution = self.stage(groups.marked(channel), start, weights=weights, history=history, progress=progress)
        spread = replace(found, precoder=None)._map(lambda part: part.reshape((*groups.settings, *part.shape[1:])))
        return replace(spread, precoder=None if found.precoder is None else groups.ungrouped(found.precoder))

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        raise ValueError("a solver with shared= needs the batch's axes, so it cannot run inside another stage")


class OnCentreChannel(Shared):
    """The usual shortcut: set the surface for the channel in the middle of the shared axes, and keep it for all."""

    def forward(
        self,
        channel: System,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        shape, axes = channel.batch_shape, Grouping(channel.batch_shape, self.axes).axes
        middle = tuple(
            slice(size // 2, size // 2 + 1) if axis in axes else slice(None) for axis, size in enumerate(shape)
        )
        if weights is not None:
            weights = per_user("weights", weights, channel.noise.shape, channel.device)
        own = None if weights is None else as_tensor("weights", weights)[middle]
        found: Solution = self.stage(channel[middle] if axes else channel, v, weights=own, progress=progress)
        if found.amplifier_noise is not None:
            raise ValueError("an active surface that is set for one channel would exceed its budget on others")
        if found.precoder is not None:
            found = replace(found, precoder=best_precoder(channel, found, weights=weights))
        if not history:
            return found
        groups = Grouping(shape, axes)  # its way on the one channel would say little of the others
        means, isr_db = groups.grouped(rates(channel, found)).mean(1), groups.grouped(max_isr_db(channel, found))
        figures = torch.stack([means.sum(-1), means.amin(-1), isr_db.amax(1)], -1)
        return replace(found, history=History(figures.view(*groups.settings, 1, 3)))


def _grouped_start(groups: Grouping, answer: Any) -> Solution:
    others = {name: getattr(answer, name, None) for name in OWN_AXES}
    parts: Any = {name: groups.one_each(name, x, OWN_AXES[name]) for name, x in others.items() if x is not None}
    if getattr(answer, "precoder", None) is not None:
        precoder = as_tensor("precoder", answer.precoder)
        if not broadcasts(precoder.shape[:-2], groups.shape):
            raise ValueError(f"the start's precoder {list(precoder.shape)} does not fit the batch {list(groups.shape)}")
        parts["precoder"] = groups.grouped(precoder.expand(*groups.shape, -1, -1))
    return Solution(groups.one_each("v", coefficients(answer), 1), **parts)


def shared_axes_of(scheme: nn.Module) -> list[int]:
    """The axes along which a scheme keeps one setting."""
    return next((part.axes for part in scheme.modules() if isinstance(part, Shared)), [])
