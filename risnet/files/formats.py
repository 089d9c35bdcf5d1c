"""Tell a file's format from its first bytes, and open it."""

import pickle
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from risnet.files.variables import Contents, Found, Variable, nested, walk
from risnet.support.errors import FormatError, damage_report
from risnet.support.limits import check_bytes
from risnet.tables.matrices import read_matrix
from risnet.tables.text import decode

EXTENSIONS = (".mat", ".npz", ".h5", ".hdf5", ".pt", ".pth")  # those that hold several variables
TABLES = (".csv", ".tsv", ".txt")
READABLE = (*EXTENSIONS, ".npy", *TABLES)
ZIP, OLD_TORCH = b"PK\x03\x04", b"\x80\x02\x8a\x0a"
OTHER_FORMATS = {
    b"Octave-1-": "in Octave's binary format; save it with -v7",
    b"\x1f\x8b": "packed with gzip; unpack it, or in Octave save it with -v7",
    b"\xd0\xcf\x11\xe0": "a workbook; save each hop as CSV",
    b"version https://git-lfs": "a Git LFS pointer; fetch its data with git lfs pull",
    **{bytes([0x80, protocol]): "a pickle, which could run code; save it with numpy.savez" for protocol in range(2, 6)},
}


@contextmanager
def open_contents(path: Path, wanted: Callable[[str], bool]) -> Iterator[Contents]:
    """Open a file, or the `wanted` files of a directory. The variables can be read until the block ends."""
    with ExitStack() as stack:
        if not path.is_dir():
            contents = _open(path, stack)
            lone = {path.name: contents.found[""]} if contents.found.keys() == {""} else None
            yield Contents(lone or {name: item for name, item in contents.found.items() if name}, contents.matlab)
            return
        files = sorted(file for file in path.iterdir() if file.suffix.lower() in READABLE and file.is_file())
        opened = {}
        for file in (file for file in files if wanted(file.name)):
            try:
                opened[file] = _open(file, stack)
            except ValueError as error:
                opened[file] = Contents({"": f"unreadable: {error}"}, matlab=False)
        found: Found = {file.name: "not opened" for file in files if file not in opened}
        for file, part in opened.items():
            variables = list(part.variables.values())
            whole: Found = {"": variables[0]} if len(variables) == 1 else part.found
            alone = sum(other.stem == file.stem for other in files) == 1
            found |= nested({file.name: part.found | whole} | ({file.stem: whole} if alone else {}))
        yield Contents(found, matlab=any(part.matlab for part in opened.values()))


def _open(path: Path, stack: ExitStack) -> Contents:
    extension, start = path.suffix.lower(), _check_file(path)
    if start.startswith(ZIP):
        with damage_report("NumPy .npz or PyTorch"):
            archive = stack.enter_context(zipfile.ZipFile(path))
            names = archive.namelist()
            if "[Content_Types].xml" in names or "content.xml" in names:
                raise FormatError("the file is a workbook; save each hop as CSV")
            if not any(name.endswith("data.pkl") for name in names):
                arrays = {name[:-4]: _npy(partial(archive.open, name)) for name in names if name.endswith(".npy")}
                return Contents(nested(arrays), matlab=False)
    if extension not in READABLE:
        raise ValueError(f"the extension '{path.suffix}' is none of {', '.join(READABLE)}")
    if start.startswith((ZIP, OLD_TORCH)):
        return Contents(walk(_read_torch(path)), matlab=False)
    for mark, description in OTHER_FORMATS.items():
        if start.startswith(mark):
            raise FormatError(f"the file is {description}")
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        with damage_report("NumPy .npy"):
            return Contents(_npy(lambda: path.open("rb")), matlab=False)
    return _open_for_matlab(path, start, stack)


def _open_for_matlab(path: Path, start: bytes, stack: ExitStack) -> Contents:
    import h5py

    from risnet.files import hdf5, matlab, octave

    extension = path.suffix.lower()
    if h5py.is_hdf5(path):
        with damage_report("HDF5"):
            root = stack.enter_context(h5py.File(path, "r"))
            return hdf5.contents(root, matlab=extension == ".mat" or start.startswith(b"MATLAB"))
    if start[126:128] in (b"IM", b"MI"):
        with damage_report("MATLAB"):
            return Contents(matlab.version_5(path), matlab=True)
    text = decode(start)
    if "# name:" in text and "# type:" in text:
        with damage_report("Octave's text"):
            return Contents(octave.variables(decode(path.read_bytes())), matlab=True)
    if extension in TABLES:
        return Contents({"": Variable.of(read_matrix(path))}, matlab=False)
    if "".join(text.split()).isprintable():
        raise FormatError(f"the file is plain text, not in {extension} format; in MATLAB, save it without -ascii")
    with damage_report("MATLAB" if extension == ".mat" else extension):
        return Contents(matlab.version_4(path), matlab=True)


def _npy(opener: Callable[[], IO[bytes]]) -> Found:
    def read() -> np.ndarray:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with opener() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
    other = "pickled objects; save plain arrays" if dtype.hasobject else "not numeric"
    return {"": Variable(shape, dtype, read) if dtype.kind in "biufc" else other}


def read_torch(path: Path) -> Any:
    """The tensors and plain containers of a PyTorch file. Anything else in it is refused, not run."""
    try:
        _check_file(path)
        return _read_torch(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _check_file(path: Path) -> bytes:
    """Its first bytes."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if not path.is_file():
        raise ValueError("this is not a file")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    check_bytes("the file", path.stat().st_size)
    with path.open("rb") as file:
        return file.read(1024)


def _read_torch(path: Path) -> Any:
    zipped = not _check_file(path).startswith(OLD_TORCH)
    with damage_report("PyTorch"):
        if zipped:
            with zipfile.ZipFile(path) as archive:
                check_bytes("the file, unpacked,", sum(member.file_size for member in archive.infolist()))
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            objects = torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipped else []
    raise FormatError(
        f"the file holds objects ({', '.join(sorted(objects)[:3]) or 'unknown'}), which are never unpickled. Save "
        "tensors, in dicts or lists; a channel with risnet.save_channel; or a model with risnet.save_model"
    )
