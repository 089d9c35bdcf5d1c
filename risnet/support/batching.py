"""Treat a solver's state, a nested dataclass of tensors, as one batch along its first axis.

These run in inner loops and on dataclasses that nobody has registered, so they do not go through torch's pytrees.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


@dataclass(frozen=True)
class Common:
    """A tensor that belongs to all samples, and so has no batch axis."""

    tensor: Tensor


def map_tensors(function: Callable[..., Tensor], record: Record, *others: Record, common: bool = True) -> Record:
    """Apply `function` to the matching tensors of nested dataclasses, and if `common` also to the `Common` ones."""
    if isinstance(record, Tensor):
        return function(record, *others)  # type: ignore[return-value]
    if is_dataclass(record) and (common or not isinstance(record, Common)):
        build: Any = type(record)
        return build(
            **{
                field.name: map_tensors(function, *(getattr(r, field.name) for r in (record, *others)), common=common)
                for field in fields(record)
            }
        )
    return record


def take(record: Record, index: Tensor) -> Record:
    """The samples of `record` at `index`."""
    return map_tensors(lambda tensor: tensor.index_select(0, index), record, common=False)


def best_rows(scores: Tensor, keep: int = 1) -> Tensor:
    """`[B, keep]`: where the highest of each sample's `scores`, `[B, S]`, lie among all B S. Ties go to the earlier."""
    batch, count = scores.shape
    ranks = scores.masked_fill(scores.isnan(), -torch.inf).argsort(stable=True, descending=True)
    return ranks[:, :keep] + count * torch.arange(batch, device=scores.device).unsqueeze(-1)


def repeated(record: Record, count: int) -> Record:
    """With each sample so many times in a row."""
    if count == 1:
        return record
    return map_tensors(lambda tensor: tensor.repeat_interleave(count, 0), record, common=False)


def put(record: Record, index: Tensor, some: Record) -> Record:
    """A copy of `record` that has the samples of `some` at `index`."""
    return map_tensors(lambda whole, part: whole.index_copy(0, index, part), record, some, common=False)


def concatenate(records: Sequence[Record]) -> Record:
    """Join batches end to end."""
    return records[0] if len(records) == 1 else map_tensors(lambda *parts: torch.cat(parts), *records)


def unflatten(record: Record, shape: tuple[int, ...]) -> Record:
    """The record with its one batch axis laid out in `shape`."""
    return map_tensors(lambda tensor: tensor.reshape((*shape, *tensor.shape[1:])), record)


def choose(mask: Tensor, first: Record, second: Record) -> Record:
    """Each sample from `first` where `mask` ([B]) holds, else from `second`. Parts that both share are kept."""
    if first is second or not (isinstance(first, Tensor) or is_dataclass(first)):
        return first
    if isinstance(first, Tensor):
        return torch.where(mask.reshape(-1, *[1] * (first.ndim - 1)), first, second)  # type: ignore
    build: Any = type(first)
    return build(**{f.name: choose(mask, getattr(first, f.name), getattr(second, f.name)) for f in fields(first)})
