"""A file's numeric variables, listed with their shapes before any of them is read."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

NUMBERED_ITEMS = 16  # a list this short also offers each item by its number


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet. MATLAB arrays have the shape that MATLAB shows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @staticmethod
    def of(array: np.ndarray) -> "Variable":
        """From an array that is in memory already."""
        return Variable(array.shape, array.dtype, lambda: array)


@dataclass(frozen=True)
class Cells:
    """The cells of a cell array or a struct array, of which a name such as "sites{3}" picks one."""

    shape: tuple[int, ...]
    cell: Callable[[int], "Found"]  # by its place from 0, in MATLAB's order

    def at(self, index: str) -> "Found":
        """`index` counts from 1, as in "3" or "2,1"."""
        numbers = [int(number) for number in index.split(",")]
        shape = self.shape if len(numbers) > 1 else (math.prod(self.shape),)
        if len(numbers) != len(shape) or not all(1 <= n <= size for n, size in zip(numbers, shape, strict=True)):
            raise ValueError(f"there is no cell {{{index}}} among {list(self.shape)}; they are counted from 1")
        return self.cell(int(np.ravel_multi_index([number - 1 for number in numbers], shape, order="F")))


# By dotted name: a variable, or what is there instead. A value's own name, inside its container, is "".
Found = dict[str, Variable | Cells | str]
CELLS = "{}"  # the name of a container's `Cells`
INDEX = re.compile(r"[{(] *(\d+(?: *, *\d+)*) *[})]")


@dataclass(frozen=True)
class Contents:
    """All that a file holds. What is inside a struct, group or dict has a dotted name."""

    found: Found
    matlab: bool

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: item for name, item in self.found.items() if isinstance(item, Variable)}

    def with_cells(self, names: Iterable[str]) -> "Contents":
        """With the single cells that these names pick, such as "sites{3}.channel", as variables of their own."""
        found = dict(self.found)
        for name in names:
            for index in INDEX.finditer(name):
                container, picked = name[: index.start()], name[: index.end()]
                if isinstance(all_cells := found.get(f"{container}.{CELLS}"), Cells):
                    try:
                        found |= nested({picked: all_cells.at(index[1])})
                    except ValueError as error:
                        raise ValueError(f"in {container}, {error}") from None
        return Contents(found, self.matlab)

    def listing(self) -> str:
        """The variables and their shapes, for error messages."""
        items = [f"{name} {list(variable.shape)}" for name, variable in self.variables.items()]
        others = {name: item for name, item in self.found.items() if not name.endswith(CELLS)}
        items += [f"{name} ({item})" for name, item in others.items() if isinstance(item, str)]
        if items and any(isinstance(item, Cells) for item in self.found.values()):
            items[-1] += "; a name such as cells{2}.field picks one cell"
        return ", ".join(items[:40] + ["..."] * (len(items) > 40)) or "no variables"


def nested(parts: Mapping[Any, Found]) -> Found:
    """The contents of named parts, under dotted names."""
    return {f"{outer}.{name}" if name else str(outer): item for outer in parts for name, item in parts[outer].items()}


def cells(parts: Sequence[Found], shape: Sequence[int]) -> Found:
    """The parts of a cell or struct array, in MATLAB's order. Their index adds axes after those of their content."""
    axes = tuple(size for size in shape if size != 1) or (1,)
    whole = _stacked(
        parts, lambda inner: inner + axes, lambda arrays, full: np.stack(arrays, -1).reshape(full, order="F")
    )
    return whole | {CELLS: Cells(tuple(shape), parts.__getitem__)}


def _stacked(parts: Sequence[Found], shape_of: Callable[..., Any], join: Callable[..., np.ndarray]) -> Found:
    def stack(items: Sequence[Variable | Cells | str]) -> Variable | Cells | str:
        if words := [item for item in items if isinstance(item, str)]:
            return f"a collection that holds {words[0]}"
        if inner := [item for item in items if isinstance(item, Cells)]:  # the same cell of each
            if len({item.shape for item in inner}) > 1:
                return "a collection whose cells differ in number"
            return Cells(inner[0].shape, lambda place: _stacked([x.cell(place) for x in inner], shape_of, join))
        members = [item for item in items if isinstance(item, Variable)]
        if len({member.shape for member in members}) > 1:
            return "a collection whose arrays differ in size"
        shape = shape_of(members[0].shape)
        dtype = np.result_type(*{member.dtype for member in members})
        return Variable(shape, dtype, lambda: join([member.read() for member in members], shape))

    names = dict.fromkeys(name for part in parts for name in part)
    return {name: stack([part.get(name, "gaps") for part in parts]) for name in names} or {"": "empty"}


def walk(value: Any) -> Found:
    """The numeric leaves of tensors, arrays, dicts and lists. A list's index is a first axis, as in NumPy."""
    if isinstance(value, Mapping):
        return nested({key: walk(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        parts = [walk(item) for item in value]
        whole = _stacked(parts, lambda inner: (len(parts), *inner), lambda arrays, _: np.stack(arrays))
        numbered = len(value) <= NUMBERED_ITEMS and not all(isinstance(item, int | float | complex) for item in value)
        return whole | (nested(dict(enumerate(parts))) if numbered else {})
    if isinstance(value, torch.Tensor):
        dtype = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(value.dtype, value.dtype)
        if value.is_quantized or value.is_meta:
            return {"": "a tensor without numbers"}
        kind = torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
        return {"": Variable(tuple(value.shape), kind, lambda: value.to_dense().to(dtype).numpy(force=True))}
    if isinstance(value, np.ndarray | int | float | complex) and (array := np.asarray(value)).dtype.kind in "biufc":
        return {"": Variable.of(array)}
    return {} if value is None else {"": "text" if isinstance(value, str) else "not numeric"}
