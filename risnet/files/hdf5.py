"""HDF5 files: plain ones, MATLAB's version 7.3, and Octave's. The last two store their axes in reverse."""

import math
from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from risnet.files.matlab import AN_OBJECT
from risnet.files.variables import Contents, Found, Variable, cells, nested

PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
MATLAB_NUMBERS = ("double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
MAX_CELLS = 10**6


def contents(root: h5py.File, matlab: bool) -> Contents:
    """The variables of an open file."""
    reverse = matlab or any(_is_octaves(item) for item in _members(root).values())
    return Contents(_Reader(reverse).walk(root, ()), matlab=reverse)


def _members(group: h5py.Group) -> dict[str, Any]:
    """Links to other places could lead to other files, and MATLAB's own tables begin with #."""
    hard = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: group[name] for name in hard if not name.startswith("#")}


def _is_octaves(item: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in item.attrs


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _Reader:
    def __init__(self, reverse: bool) -> None:
        self.reverse, self.seen = reverse, dict[Any, Found]()

    def walk(self, item: Any, parents: tuple[Any, ...]) -> Found:
        if item.id in parents:
            return {}
        if item.id not in self.seen:
            self.seen[item.id] = self._walk(item, (*parents, item.id))
        return self.seen[item.id]

    def _walk(self, item: Any, parents: tuple[Any, ...]) -> Found:
        kind = _text(item.attrs.get("MATLAB_class", "double"))
        if kind not in (*MATLAB_NUMBERS, "logical", "struct", "cell"):
            return {"": "text" if kind == "char" else AN_OBJECT}
        if isinstance(item, h5py.Dataset):
            return self._dataset(item, parents)
        members = _members(item) if isinstance(item, h5py.Group) else {}
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(members["jc"]) - 1
            return _sparse(shape, members.get("data"), members.get("ir"), members["jc"])
        if _is_octaves(item):
            return self._octaves(_text(members["type"][()]), members["value"], parents)
        return nested({name: self.walk(member, parents) for name, member in members.items()})

    def _dataset(self, dataset: h5py.Dataset, parents: tuple[Any, ...]) -> Found:
        if dataset.is_virtual or dataset.external:
            return {"": "stored in another file"}
        if dataset.shape is None or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & dataset.attrs.keys():
            return {"": "empty"}
        shape = dataset.shape[::-1] if self.reverse else dataset.shape
        if h5py.check_ref_dtype(dataset.dtype) and self.reverse:  # a cell, or a field of a struct array
            if math.prod(shape) > MAX_CELLS:
                return {"": f"more than {MAX_CELLS:,} cells"}
            return cells([self.walk(dataset.file[reference], parents) for reference in dataset[()].ravel()], shape)
        dtype = _dtype(dataset)
        return {"": "not numeric" if dtype is None else Variable(shape, dtype, partial(_read, dataset, self.reverse))}

    def _octaves(self, kind: str, value: Any, parents: tuple[Any, ...]) -> Found:
        if "OCTAVE_EMPTY_MATRIX" in value.attrs:
            return {"": "empty"}
        if kind == "cell":
            shape = value["dims"][()][::-1].tolist()
            numbered = {int(name[1:]): item for name, item in _members(value).items() if name != "dims"}
            return cells([self.walk(numbered[number], parents) for number in sorted(numbered)], shape)
        if kind.startswith("sparse"):
            shape = int(value["nr"][()]), int(value["nc"][()])
            return _sparse(shape, value.get("data"), value.get("ridx"), value["cidx"])
        numeric = kind.endswith(("matrix", "scalar", "struct")) and not kind.startswith("null")
        return self.walk(value, parents) if numeric else {"": "text" if "string" in kind else f"Octave's {kind}"}


def _parts(dataset: h5py.Dataset) -> tuple[str, str] | None:
    return next((pair for pair in PARTS if set(pair) == set(dataset.dtype.names or ())), None)


def _dtype(dataset: h5py.Dataset) -> np.dtype | None:
    if parts := _parts(dataset):
        return np.result_type(dataset.dtype[parts[0]], "c8")
    return dataset.dtype if dataset.dtype.kind in "biufc" else None


def _read(dataset: h5py.Dataset, reverse: bool = False) -> np.ndarray:
    array = np.asarray(dataset[()])
    if parts := _parts(dataset):
        array = np.asarray(array[parts[0]] + 1j * array[parts[1]])
    return array.T if reverse else array


def _sparse(shape: tuple[int, int], values: Any, rows: Any, starts: Any) -> Found:
    def read() -> np.ndarray:
        if values is None:
            return np.zeros(shape)
        matrix = scipy.sparse.csc_array((_read(values).ravel(), rows[()].ravel(), starts[()].ravel()), shape)
        matrix.check_format()
        return matrix.toarray()

    dtype = np.dtype("f8") if values is None else _dtype(values)
    too_long = any(part is not None and part.size > math.prod(shape) + 1 for part in (values, rows, starts))
    return {"": "not numeric" if dtype is None or too_long else Variable(shape, dtype, read)}
