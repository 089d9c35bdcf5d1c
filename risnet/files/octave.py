"""Octave's text format, which its `save` writes by default."""

import math
import re
from collections import deque
from functools import partial

import numpy as np
import scipy.sparse

from risnet.files.variables import Found, Variable, cells, nested

KEYWORD = re.compile(r"[#%] *(\w+): *(.*)")


def variables(text: str) -> Found:
    """Each variable is a line `# name:`, more such lines, and its numbers. A container's members follow it."""
    blocks = deque(re.split(r"^[#%] *name: *", text, flags=re.MULTILINE)[1:])
    found = {}
    while blocks:
        name, found[name] = _next(blocks)
    return nested(found)


def _next(blocks: deque[str]) -> tuple[str, Found]:
    name, *lines = (line.strip() for line in blocks.popleft().splitlines())
    keys = {match[1]: match[2] for line in lines if (match := KEYWORD.match(line))}
    body = [line for line in lines if line and line[0] not in "#%"]
    kind = keys.get("type", "").removeprefix("global ")
    if "string" in kind:
        return name, {"": "text"}
    if kind == "lazy_index":  # what `find` returns; its numbers follow as a member
        return name, _next(blocks)[1]
    if kind == "function handle":  # the values that it captured follow as members, and are no variables of the file
        for _ in range(int(keys.get("length", 0))):
            _next(blocks)
        return name, {"": "Octave's function handle"}
    listed = "ndims" in keys
    shape = tuple(map(int, body.pop(0).split() if listed else (keys.get("rows", 1), keys.get("columns", 1))))
    if kind == "cell":
        return name, cells([_next(blocks)[1] for _ in range(math.prod(shape))], shape)
    if kind in ("struct", "scalar struct", "class"):  # a struct array keeps each field as a cell
        return name, nested(dict(_next(blocks) for _ in range(int(keys["length"]))))
    if not kind.endswith(("matrix", "scalar")) or any(word in kind for word in ("null", "permutation")):
        return name, {"": f"Octave's {kind}"}
    single = kind.startswith("float")
    dtype = np.dtype(("c8" if single else "c16") if "complex" in kind else ("f4" if single else "f8"))
    return name, {"": Variable(shape, dtype, partial(_numbers, body, kind, shape, dtype, "F" if listed else "C"))}


def _numbers(body: list[str], kind: str, shape: tuple[int, ...], dtype: np.dtype, order: str) -> np.ndarray:
    flat = np.array(re.sub(r"[(),]", " ", " ".join(body)).replace("NA", "nan").split(), dtype=np.float64)
    width = 1 + (dtype.kind == "c")
    if kind.startswith("sparse"):
        table = flat.reshape(-1, 2 + width)
        values = table[:, 2:] @ np.array([1, 1j][:width])
        return scipy.sparse.coo_array((values, table[:, :2].T.astype(int) - 1), shape).toarray().astype(dtype)
    values = (flat.view(np.complex128) if width == 2 else flat).astype(dtype)
    if "diagonal" in kind:
        return np.pad(np.diag(values), [(0, size - len(values)) for size in shape])
    return values.reshape(shape, order=order)  # type: ignore[call-overload]
