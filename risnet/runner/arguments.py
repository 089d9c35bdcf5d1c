"""Take a block's arguments apart into their tensors and a key for all the rest, and put them together again.

Every tensor is an input of the graph, a network's weights too. So a graph serves any arguments that have the same key,
and it cannot go stale when weights are trained, loaded or moved.
"""

from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from enum import Enum
from functools import cache
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from risnet.support.batching import Common
from risnet.support.blocks import CannotReplay

PLAIN = {type(None), bool, int, float, complex, str, range, torch.Size, torch.dtype, torch.device}
HOOKS = [name for name in vars(nn.Module()) if name.endswith("_hooks") and "state_dict" not in name]
BOOKKEEPING = {*vars(nn.Module()), "_arguments"} - {"training", "_parameters", "_buffers", "_modules"}


class Role(Enum):
    """How a block sees an object. A class of ours may choose, by setting `in_a_block` to one of these words."""

    TENSOR = "tensor"
    VALUE = "value"  # a part of the key as it is, so it must be hashable
    RECORD = "record"  # its tensors have the batch axis, as in `support.batching`
    OBJECT = "object"  # its tensors belong to all samples
    LEFT_OUT = "left out"  # a block may pass it on, but not look into it
    REFUSED = "refused"  # it may do anything, so Python must run each time


class Arguments:
    """The arguments of one call.

    Attributes:
        key: all that a graph depends on, but for the size of the batch.
        parts: every object in them, in a fixed order.
        tensors: those of the parts that are tensors.
        is_batched: for each tensor, whether its first axis is the batch.
    """

    def __init__(self, values: tuple[Any, ...], has_a_batch: bool = True) -> None:
        self.values = values
        self.parts: list[Any] = []
        self.tensors: list[Tensor] = []
        self.is_batched: list[bool] = []
        self.key = self._visit(values, has_a_batch)

    def _visit(self, value: Any, is_batched: bool) -> Any:
        if (kind := type(value)) in PLAIN:
            return kind, value
        self.parts.append(value)
        role = _role(value)
        if role is Role.TENSOR:
            self.tensors.append(value)
            self.is_batched.append(is_batched)
            return value.shape[is_batched:], value.dtype, is_batched
        if role is Role.VALUE:
            return (value.shape, value.dtype, value.tobytes()) if kind is np.ndarray else (kind, value)
        if role is Role.LEFT_OUT:
            return kind
        if isinstance(value, nn.Module) and has_hooks(value):
            raise CannotReplay(f"it holds a {kind.__name__} with a hook, which must run each time")
        if role is Role.REFUSED:
            raise CannotReplay(f"it holds a {kind.__name__}, whose code must run each time")
        children, is_batched = _children(value), is_batched and role is Role.RECORD
        return kind, tuple(children), *[self._visit(child, is_batched) for child in children.values()]

    def with_tensors(self, tensors: list[Tensor]) -> tuple[Any, list[Any]]:
        """The same arguments around other `tensors`, and what stands there for each of the `parts`."""
        stand_ins: list[Any] = []
        return _rebuilt(self.values, iter(tensors), stand_ins), stand_ins


def has_hooks(module: nn.Module) -> bool:
    """Whether a call of the module runs code that someone has attached to it, or to all modules."""
    return any(vars(module)[name] or vars(nn.modules.module).get(f"_global{name}") for name in HOOKS)


def _rebuilt(value: Any, tensors: Iterator[Tensor], stand_ins: list[Any]) -> Any:
    if type(value) in PLAIN:
        return value
    role, place = _role(value), len(stand_ins)
    stand_ins.append(value)
    if role is Role.TENSOR:
        stand_ins[place] = next(tensors)
    elif role is Role.LEFT_OUT:
        stand_ins[place] = _LeftOut()
    elif role is not Role.VALUE:
        stand_ins[place] = _with_children(value, lambda child: _rebuilt(child, tensors, stand_ins))
    return stand_ins[place]


def translated(answer: Any, originals: dict[int, Any], convert: Callable[[Tensor], Tensor]) -> Any:
    """A block's `answer` with each tensor converted. What it only passed on gives way to the `originals`, by id."""
    if id(answer) in originals:
        return originals[id(answer)]
    if isinstance(answer, Tensor):
        return convert(answer)
    if type(answer) in PLAIN or _role(answer) is Role.VALUE:
        return answer
    return _with_children(answer, lambda child: translated(child, originals, convert))


def _role(value: Any) -> Role:
    kind: Any = type(value)
    return _role_of(kind)


@cache
def _role_of(kind: Any) -> Role:
    if kind in (Tensor, nn.Parameter):
        return Role.TENSOR
    if kind in (tuple, list, dict, nn.ModuleList):
        return Role.OBJECT if kind is nn.ModuleList else Role.RECORD
    if kind is np.ndarray or issubclass(kind, Enum | np.generic):
        return Role.VALUE
    if not kind.__module__.startswith("risnet."):
        return Role.REFUSED
    usual = Role.RECORD if _is_frozen(kind) and kind is not Common else Role.OBJECT
    return Role(getattr(kind, "in_a_block", usual))


def _is_frozen(kind: Any) -> bool:
    return is_dataclass(kind) and kind.__dataclass_params__.frozen  # type: ignore[union-attr]


def _children(value: Any) -> dict[Any, Any]:
    """By name or place. What a frozen dataclass has cached beside its fields is left behind."""
    if isinstance(value, dict | tuple | list):
        return value if isinstance(value, dict) else dict(enumerate(value))
    if isinstance(value, nn.Module):
        return {name: child for name, child in vars(value).items() if name not in BOOKKEEPING}
    attributes: dict[str, Any] = vars(value)
    return {name: attributes[name] for name in value.__match_args__} if _is_frozen(type(value)) else attributes


def _with_children(value: Any, convert: Callable[[Any], Any]) -> Any:
    """A copy with converted children; or the value itself, if none has changed."""
    old = _children(value)
    new = {name: convert(child) for name, child in old.items()}
    if all(new[name] is child for name, child in old.items()):
        return value
    if type(value) in (dict, tuple, list):
        return new if type(value) is dict else type(value)(new.values())
    copy = object.__new__(type(value))
    vars(copy).update(vars(value) | new if isinstance(value, nn.Module) else new)
    return copy


class _LeftOut:
    def __getattr__(self, name: str) -> NoReturn:
        raise CannotReplay(f"it asks for {name}, which is left out of blocks")
