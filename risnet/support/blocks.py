"""What code may do inside a *block*: a function of fixed shapes that a GPU records once, and then replays.

Python runs only while the block is recorded. So a block reads no value of a tensor, and makes no tensor from Python
numbers. The helpers here stand in for both. `risnet.runner` does the recording.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from risnet.support.modes import traced
from risnet.support.precision import callers_products
from risnet.support.threads import callers_threads

Value = TypeVar("Value")


class CannotReplay(Exception):
    """A graph cannot hold this block. It is raised before any capture, since a failed one breaks torch's generator."""


@dataclass
class Notes:
    """What the helpers here collect while a block is recorded."""

    kept: dict[Any, Any] = field(default_factory=dict)  # the values of `kept`, which the replays go on reading
    assumptions: list[Tensor] = field(default_factory=list)  # the masks of `usually`


_NOTES: ContextVar[Notes | None] = ContextVar("notes", default=None)


@contextmanager
def taking_notes(notes: Notes | None) -> Iterator[None]:
    """Run code as it runs in a block that is being recorded. None is as it runs outside any."""
    token = _NOTES.set(notes)
    try:
        yield
    finally:
        _NOTES.reset(token)


def caller_is_capturing() -> bool:
    """Whether the work goes into a CUDA graph that is not the runner's."""
    return _NOTES.get() is None and torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def is_readable() -> bool:
    """Whether Python may look at the values of tensors. A check or a shortcut that needs them must ask first."""
    return not traced() and _NOTES.get() is None and not caller_is_capturing()


def refuse_a_capture(what: str) -> None:
    """Call this before a read that cannot be left out. In a caller's capture, CUDA's own error would name no cause."""
    if caller_is_capturing():
        raise RuntimeError(f"{what} reads its results as it goes, so it cannot run while you capture a CUDA graph")


@contextmanager
def users_code() -> Iterator[None]:
    """Run a user's own module or function: under their settings, and never as a part of a graph."""
    if not traced() and _NOTES.get() is not None:
        raise CannotReplay("it calls code of the user's own")
    with callers_products(), callers_threads():
        yield


def usually(mask: Tensor) -> bool:
    """Whether the `mask` holds everywhere. Its first axis is the batch, in which a sample may have several copies.

    A block takes that for granted. The runner checks it after each replay, and runs the block plainly where it fails.
    """
    if (notes := _NOTES.get()) is None:
        refuse_a_capture("this stage")
        return bool(mask.all())
    notes.assumptions.append(mask)
    return True


def kept(make: Callable[..., Value], *settings: Any) -> Value:
    """`make(*settings)`, which a block makes only once, before it is recorded. So `make` may do what no block may."""
    if traced() or (notes := _NOTES.get()) is None:
        return make(*settings)
    key = make, pickle.dumps(settings)
    if key not in notes.kept:
        with taking_notes(None):
            notes.kept[key] = make(*settings)
    value: Value = notes.kept[key]
    return value


def made_once(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Cache a small tensor by the arguments of `make`. Its callers share it, so none may change it."""

    @cache  # a graph holds only the address, so no entry may ever be dropped
    def stored(*arguments: Any) -> Tensor:
        with torch.inference_mode(False):
            return make(*arguments)

    @wraps(make)
    def find(*arguments: Any) -> Tensor:
        return make(*arguments) if traced() else stored(*arguments)

    return find


def constant(numbers: Sequence[Any], like: Tensor) -> Tensor:
    """A few fixed `numbers` as a tensor of the dtype and device of `like`, which is `made_once`."""
    return _constant(_as_tuples(numbers), like.dtype, like.device)


def _as_tuples(numbers: Any) -> Any:
    return tuple(map(_as_tuples, numbers)) if isinstance(numbers, list | tuple) else numbers


@made_once
def _constant(numbers: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(numbers, dtype=dtype, device=device)
