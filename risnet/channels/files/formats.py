"""List the numeric variables of a file, with their shapes, before reading any of them."""

import math
import pickle
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from risnet.channels.limits import LimitError, check_bytes

EXTENSIONS = (".mat", ".npz", ".h5", ".hdf5", ".pt", ".pth")
MATLAB_ITEM_BYTES = {"double": 8, "single": 4} | {f"{u}int{b}": b // 8 for u in ("", "u") for b in (8, 16, 32, 64)}
MATLAB_VARIABLE_BYTES = 2**31  # the most that MATLAB writes outside version 7.3


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet. MATLAB arrays have the shape that MATLAB shows."""

    shape: tuple[int, ...]
    item_bytes: int
    read: Callable[[], np.ndarray]

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.item_bytes


@dataclass(frozen=True)
class Contents:
    """A file's variables. Those inside a struct, group or dict have dotted names."""

    variables: dict[str, Variable]
    matlab: bool

    def listing(self) -> str:
        """The variables and their shapes, for error messages."""
        found = [f"{name} {list(variable.shape)}" for name, variable in self.variables.items()]
        return ", ".join(found[:40] + ["..."] * (len(found) > 40)) or "no numeric variables"


@contextmanager
def open_contents(path: Path) -> Iterator[Contents]:
    """Open a file by its extension, in either case. Its variables can be read until the block ends."""
    extension = path.suffix.lower()
    _check_file(path)
    if extension not in EXTENSIONS:
        raise ValueError(f"the extension '{path.suffix}' is none of {', '.join(EXTENSIONS)}")
    if extension in (".pt", ".pth"):
        yield Contents(dict(_walk(_read_torch(path))), matlab=False)
    elif extension == ".npz":
        with damage_report("NumPy .npz"):
            archive = zipfile.ZipFile(path)
        with archive:
            with damage_report("NumPy .npz"):
                variables = dict(_npz_variables(archive))
            yield Contents(variables, matlab=False)
    else:
        import h5py

        with path.open("rb") as file:
            matlab = extension == ".mat" or file.read(6) == b"MATLAB"
        if extension == ".mat" and not h5py.is_hdf5(path):
            with damage_report("MATLAB (save -v7 or -v7.3)"):
                variables = dict(_mat_variables(path))
            yield Contents(variables, matlab=True)
            return
        with damage_report("HDF5"):
            root = h5py.File(path, "r")
        with root:
            with damage_report("HDF5"):
                variables = _hdf5_variables(root, matlab)
            yield Contents(variables, matlab)


@contextmanager
def damage_report(kind: str) -> Iterator[None]:
    """Turn a parser's failure into a ValueError. On damaged files they raise nearly anything."""
    try:
        yield
    except (LimitError, PermissionError):
        raise
    except Exception as error:
        detail = str(error).strip().split("\n")[0][:200] or type(error).__name__
        raise ValueError(f"the file is truncated, damaged or not in {kind} format ({detail})") from error


def read_torch(path: Path) -> Any:
    """The tensors and plain containers of a PyTorch file. Anything else in it is refused, not run."""
    try:
        _check_file(path)
        return _read_torch(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _check_file(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if not path.is_file():
        raise ValueError("this is not a file")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    check_bytes("the file", path.stat().st_size)


def _read_torch(path: Path) -> Any:
    with damage_report("PyTorch"), zipfile.ZipFile(path) as archive:
        check_bytes("the file, unpacked,", sum(member.file_size for member in archive.infolist()))
    with damage_report("PyTorch"), warnings.catch_warnings(action="ignore"):
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            pass
    raise ValueError("the file holds objects other than tensors, numbers and dicts, which are never unpickled")


def _walk(value: Any, name: str = "") -> Iterator[tuple[str, Variable]]:
    """The numeric leaves of nested dicts and single MATLAB structs that are in memory already."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = {field: value.flat[0][field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _walk(item, f"{name}.{key}" if name else str(key))
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        tensor = value
        narrow = tensor.dtype == torch.bfloat16
        yield (
            name,
            Variable(
                tuple(tensor.shape),
                tensor.itemsize,
                lambda: (tensor.float() if narrow else tensor).numpy(force=True),
            ),
        )
    elif isinstance(value, np.ndarray | int | float) and (array := np.asarray(value)).dtype.kind in "iufc":
        yield name, Variable(array.shape, array.itemsize, lambda: array)


def _npz_variables(archive: zipfile.ZipFile) -> Iterator[tuple[str, Variable]]:
    def read(member: zipfile.ZipInfo) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        with archive.open(member) as file:
            first = np.lib.format.read_magic(file) == (1, 0)
            shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
                file
            )
        if dtype.kind in "iufc":
            yield member.filename.removesuffix(".npy"), Variable(shape, dtype.itemsize, partial(read, member))


def _mat_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    import scipy.io

    def read(name: str, dtype: str = "") -> np.ndarray:
        with path.open("rb") as file:
            array = scipy.io.loadmat(file, variable_names=[name])[name]
        # MATLAB stores whole-numbered doubles as small integers.
        return array.astype(np.float64) if dtype == "double" and array.dtype.kind in "iu" else array

    sizes = _unpacked_sizes(path)
    with path.open("rb") as file:
        listed = scipy.io.whosmat(file)
    # A struct shows its fields only once it is read.
    check_bytes(
        "the file's structs",
        sum(size for size, entry in zip(sizes, listed, strict=False) if entry[2] == "struct"),
    )
    for name, shape, kind in listed:
        if kind in MATLAB_ITEM_BYTES:
            yield name, Variable(shape, MATLAB_ITEM_BYTES[kind], partial(read, name, kind))
        elif kind == "struct" and math.prod(shape) == 1:
            yield from _walk(read(name), name)


def _unpacked_sizes(path: Path) -> list[int]:
    """The bytes that each variable of a version 5 to 7 file declares, without unpacking it."""
    sizes, length = [], path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        if order is None:
            raise ValueError("no MATLAB header")
        while file.tell() < length:
            kind, size = struct.unpack(f"{order}II", file.read(8))
            end = file.tell() + size
            if end > length:
                raise ValueError("it ends within a variable")
            if kind == 15:  # compressed
                size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))[1]
            if size > MATLAB_VARIABLE_BYTES:
                raise LimitError(f"a variable needs {size / 2**30:.1f} GiB, over the limit of 2 GiB of this format")
            sizes.append(size)
            file.seek(end)
    return sizes


def _hdf5_variables(root: Any, matlab: bool) -> dict[str, Variable]:
    import h5py

    variables = {}

    def read(dataset: Any, parts: tuple[str, str] | None) -> np.ndarray:
        array = np.asarray(dataset[()])
        array = array[parts[0]] + 1j * array[parts[1]] if parts else array
        return array.T if matlab else array  # MATLAB is column-major, so HDF5 sees its axes reversed

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        elsewhere = item.is_virtual or item.external  # such data would come from other files
        if kind not in MATLAB_ITEM_BYTES or "MATLAB_empty" in item.attrs or elsewhere:
            return
        fields = set(item.dtype.names or ())
        parts = next((pair for pair in (("real", "imag"), ("re", "im"), ("r", "i")) if set(pair) == fields), None)
        if parts or item.dtype.kind in "iufc":
            shape = item.shape[::-1] if matlab else item.shape
            variables[name.replace("/", ".")] = Variable(shape, item.dtype.itemsize, partial(read, item, parts))

    root.visititems(visit)
    return variables
