"""MATLAB's files up to version 7. Each variable is parsed alone, so that one which SciPy cannot read does no harm."""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from risnet.files.variables import CELLS, Found, Variable, cells, nested, walk
from risnet.support.errors import LimitError
from risnet.support.limits import check_bytes

HEADER = 128
COMPRESSED = 15
VARIABLE_BYTES = 2**31  # the most that MATLAB writes outside version 7.3
CONTAINERS, TEXT, SPARSE, OPAQUE = (1, 2), 4, 5, 17  # class numbers; the containers are cells and structs
NUMBERS = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], SPARSE))
COMPLEX_FLAG = 0x800
AN_OBJECT = "a MATLAB object, such as a table; save its numbers as an array"


class _Entry(NamedTuple):
    name: str
    kind: int
    shape: tuple[int, ...]
    is_complex: bool
    unpacked: int  # bytes
    start: int
    end: int


def version_4(path: Path) -> Found:
    """Version 4 is not compressed, so it holds no more than the file's size."""
    loaded = scipy.io.loadmat(io.BytesIO(path.read_bytes()))
    return nested({name: _walk(value) for name, value in loaded.items()})


def version_5(path: Path) -> Found:
    """Versions 5 to 7. Cells and structs show their shapes only once they are read."""
    entries = [entry for entry in _entries(path) if entry.name]
    check_bytes("the file's cells and structs", sum(e.unpacked for e in entries if e.kind in CONTAINERS))
    found: dict[str, Found] = {}
    for entry in entries:
        if entry.kind in NUMBERS:
            dtype = np.result_type(NUMBERS[entry.kind], "c8") if entry.is_complex else np.dtype(NUMBERS[entry.kind])
            found[entry.name] = {"": Variable(entry.shape, dtype, partial(_read_numbers, path, entry, dtype))}
        elif entry.kind in CONTAINERS:
            try:
                found[entry.name] = _walk(_read(path, entry))
            except (TypeError, ValueError, NotImplementedError):
                found[entry.name] = {"": "a cell or struct that SciPy cannot read; save its arrays by themselves"}
        else:
            found[entry.name] = {"": "text" if entry.kind == TEXT else AN_OBJECT}
    return nested(found)


def _entries(path: Path) -> Iterator[_Entry]:
    length = path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}[file.read(HEADER)[-2:]]
        while (start := file.tell()) < length:
            kind, size = struct.unpack(f"{order}II", file.read(8))
            end, head = file.tell() + size, file.read(min(size, 4096))
            if end > length:
                raise ValueError("it ends within a variable")
            if kind == COMPRESSED:
                head = zlib.decompressobj().decompress(head, 1024)
                size, head = struct.unpack_from(f"{order}I", head, 4)[0], head[8:]
            if size > VARIABLE_BYTES:
                raise LimitError(f"a variable needs {size / 2**30:.1f} GiB, over the limit of 2 GiB of this format")
            if size:
                yield _Entry(*_describe(head, order), size, start, end)
            file.seek(end)


def _describe(head: bytes, order: str) -> tuple[str, int, tuple[int, ...], bool]:
    """A variable begins with its flags, its shape unless it is an object, and its name."""

    def fields() -> Iterator[bytes]:
        at = 0
        while True:
            tag, size = struct.unpack_from(f"{order}II", head, at)
            small = tag >> 16  # up to four bytes share the tag's eight
            yield head[at + 4 : at + 4 + small] if small else head[at + 8 : at + 8 + size]
            at += 8 if small else 8 + -(-size // 8) * 8

    parts = fields()
    (flags,) = struct.unpack_from(f"{order}I", next(parts))
    shape = () if flags & 0xFF == OPAQUE else tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
    return next(parts).decode("latin-1"), flags & 0xFF, shape, bool(flags & COMPLEX_FLAG)


def _read(path: Path, entry: _Entry) -> Any:
    with path.open("rb") as file:
        header = file.read(HEADER)
        file.seek(entry.start)
        return scipy.io.loadmat(io.BytesIO(header + file.read(entry.end - entry.start)))[entry.name]


def _read_numbers(path: Path, entry: _Entry, dtype: np.dtype) -> np.ndarray:
    array = _read(path, entry)
    # MATLAB stores whole-numbered doubles as small integers.
    return (array.toarray() if scipy.sparse.issparse(array) else array).astype(dtype, copy=False)


def _walk(value: Any) -> Found:
    if scipy.sparse.issparse(value):
        return {"": Variable(value.shape, value.dtype, value.toarray)}
    if type(value) is not np.ndarray:
        return {"": AN_OBJECT}
    if value.dtype.names:
        structs = [nested({name: _walk(item[name]) for name in value.dtype.names}) for item in value.ravel("F")]
        every = cells(structs, value.shape)
        return structs[0] | {CELLS: every[CELLS]} if len(structs) == 1 else every
    if value.dtype == object:
        return cells([_walk(item) for item in value.ravel("F")], value.shape)
    return {"": "text"} if value.dtype.kind == "U" else walk(value)
