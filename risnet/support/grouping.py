"""Which channels of a batch share one setting of the surface."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

SharedAxes = int | Sequence[int] | None


def checked_axes(shared: Any) -> tuple[int, ...]:
    """`shared` as a tuple, or a ValueError."""
    axes = () if shared is None else tuple(shared) if isinstance(shared, list | tuple | range) else (shared,)
    if any(isinstance(axis, bool) or not isinstance(axis, Integral) for axis in axes):
        raise ValueError(f"shared must be a batch axis or a tuple of them, such as 1 or (1, 2); got {shared!r}")
    return tuple(map(int, axes))


class Grouping:
    """A batch as B samples of C channels, where C runs along the shared `axes`. Without any, C is 1."""

    def __init__(self, batch_shape: torch.Size, axes: Sequence[int]) -> None:
        dims = len(batch_shape)
        if any(not -dims <= axis < dims for axis in axes) or len({axis % dims for axis in axes}) != len(axes):
            raise ValueError(f"shared={list(axes)} must name distinct axes of the batch shape {list(batch_shape)}")
        self.shape, self.axes = batch_shape, sorted(axis % dims for axis in axes)
        self.last = list(range(dims - len(axes), dims))
        self.settings = tuple(1 if axis in self.axes else size for axis, size in enumerate(batch_shape))
        self.samples, self.channels = math.prod(self.settings), math.prod([batch_shape[axis] for axis in self.axes])
        if not self.channels:
            raise ValueError(f"shared={list(axes)} names an empty axis of the batch shape {list(batch_shape)}")

    @property
    def middle(self) -> tuple[slice, ...]:
        """The index of the channels in the middle of the shared axes, which keep the size 1."""
        return tuple(
            slice(n // 2, n // 2 + 1) if axis in self.axes else slice(None) for axis, n in enumerate(self.shape)
        )

    def by_sample(self, part: Tensor) -> Tensor:
        """`[*batch_shape, ...]` to one axis of samples, then the shared axes. Those may have the size 1."""
        moved = part.movedim(self.axes, self.last) if self.axes else part
        return moved.reshape(self.samples, *moved.shape[len(self.shape) - len(self.axes) :])

    def grouped(self, part: Tensor) -> Tensor:
        """`[*batch_shape, ...]` to `[B, C, ...]`."""
        return self.by_sample(part).reshape(self.samples, self.channels, *part.shape[len(self.shape) :])

    def rows(self, part: Tensor) -> Tensor:
        """As solvers take it: `[B, C, ...]`, or `[B, ...]` if nothing is shared."""
        return self.grouped(part) if self.axes else self.by_sample(part)

    def mean(self, part: Tensor) -> Tensor:
        """`[*batch_shape, ...]` to `[B, ...]`."""
        return self.grouped(part).mean(1) if self.axes else self.by_sample(part)

    def in_batch(self, part: Tensor) -> Tensor:
        """The inverse of `by_sample`."""
        kept = [size for axis, size in enumerate(self.shape) if axis not in self.axes]
        spread = part.reshape((*kept, *part.shape[1:]))
        return spread.movedim(self.last, self.axes) if self.axes else spread

    def from_rows(self, part: Tensor) -> Tensor:
        """The inverse of `rows`."""
        return self.in_batch(part.unflatten(1, [self.shape[axis] for axis in self.axes]) if self.axes else part)

    def from_settings(self, part: Tensor) -> Tensor:
        """`[B, ...]` to the batch's axes, of which the shared ones get the size 1."""
        return part.reshape((*self.settings, *part.shape[1:]))


def labels_after(labels: Sequence[int], index: Any, dims: int) -> list[int]:
    """The labels of the `dims` axes that an index leaves, from those before it. An axis that mixes others gets 0."""
    items = list(index) if isinstance(index, tuple) else [index]
    arrays = [
        None if item is None or item is ... or isinstance(item, slice) else torch.as_tensor(item) for item in items
    ]
    widths = [
        int(isinstance(item, slice)) if array is None else array.ndim if array.dtype == torch.bool else 1
        for item, array in zip(items, arrays, strict=True)
    ]
    left, kept = list(labels), list[int]()
    is_alone = sum(array is not None and array.ndim > 0 for array in arrays) == 1
    for item, array, width in zip(items, arrays, widths, strict=True):
        width = len(labels) - sum(widths) if item is ... else width
        own, left = left[:width], left[width:]
        if array is None:
            kept += [0] if item is None else own
        elif array.ndim > 0:
            kept = [*kept, *own] if is_alone and array.ndim == 1 else []
    kept += left
    return [0] * (dims - len(kept)) + kept
