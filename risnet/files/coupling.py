"""Read a surface's mutual coupling, from a variable of a channel file or from a Touchstone file."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from risnet.files.axes import Reading
from risnet.files.roles import Name, joined, named_parts, usual_parts
from risnet.files.variables import Contents
from risnet.support.errors import damage_report
from risnet.support.limits import check_bytes, check_coupled
from risnet.tables.touchstone import EXTENSION, read_scattering

ROLE = "mutual_coupling"
LOOKS_COUPLED = re.compile(r"(^|\.)([sz](_?(ii|ris|ss|mc|mat\w*))?|\w*(coupl|mutual)\w*)(\.|$)", re.IGNORECASE)


def is_touchstone(name: object) -> bool:
    """Whether `mutual_coupling=` names such a file, and not a variable."""
    return isinstance(name, str | Path) and bool(EXTENSION.fullmatch(Path(name).suffix))


def from_touchstone(name: str | Path, beside: Path, frequency: float | None) -> np.ndarray:
    """A relative path that leads to no file is also tried next to the channel's file, or in its directory."""
    path = Path(name).expanduser()
    nearby = (beside if beside.is_dir() else beside.parent) / path
    path = nearby if not path.exists() and nearby.exists() else path
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}, named as {ROLE}")
    check_bytes(str(path), path.stat().st_size)
    try:
        return read_scattering(path, frequency)
    except ValueError as error:
        raise ValueError(f"{ROLE} from {path}: {error}") from error


def coupling_sources(contents: Contents, name: Name | bool, beside: str) -> tuple[str, ...]:
    """The variable, or its two parts. `name` is as for the direct links."""
    if name is False:
        return ()
    found = usual_parts(contents, ROLE, beside) if name is None or name is True else named_parts(contents, ROLE, name)
    if name is True and not found:
        raise ValueError(f"{ROLE} is true, but there is no variable '{ROLE}'; give its name")
    return found


def from_variable(contents: Contents, names: tuple[str, ...], reading: Reading, words: str | None) -> np.ndarray:
    """`[N, N]` or `[..., N, N]`. The `words` of its axes are needed only where the shape leaves them open."""
    variable, elements = joined(contents, names), reading.size("element")
    check_coupled(elements)
    check_bytes(ROLE, 16 * variable.size)
    shape, batch = variable.shape, {"sample": reading.batch} | {word: (size,) for word, size in reading.named.items()}
    order = _words(shape, elements, words, list(batch)) if variable.size != elements**2 or words else None
    with damage_report("the expected"):
        matrix = variable.read()
    if order is None:
        return matrix.reshape(elements, elements) if shape.count(elements) >= 2 or elements == 1 else matrix
    matrix = matrix.transpose(sorted(range(len(order)), key=lambda axis: [*batch, "element"].index(order[axis])))
    wanted = [size if word in order else 1 for word, sizes in batch.items() for size in sizes]
    if matrix.shape[-2:] != (elements, elements) or [n for n in matrix.shape[:-2] if n > 1] != [
        n for n in wanted if n > 1
    ]:
        raise ValueError(
            f"{names[0]} {list(shape)} as '{' '.join(order)}' does not fit {[*wanted, elements, elements]}"
        )
    return matrix.reshape(*wanted, elements, elements)


def _words(shape: tuple[int, ...], elements: int, stated: str | None, batch: list[str]) -> list[str]:
    if stated is not None:
        words = str(stated).lower().replace(",", " ").split()
        if len(words) != len(shape) or words.count("element") != 2 or not set(words) <= {"element", *batch}:
            raise ValueError(
                f"the axes of {ROLE} {list(shape)} must be 'element' twice, and any of {batch}; got '{stated}'"
            )
        return words
    if shape.count(elements) < 2:
        raise ValueError(
            f"{ROLE} has the shape {list(shape)}, but must be N x N, with a port for each of N = {elements} elements"
        )
    if shape.count(elements) > 2 or len(batch) > 1:
        raise ValueError(
            f"the axes of {ROLE} {list(shape)} are not settled; give axes={{'{ROLE}': 'element element sample', ...}}"
        )
    return ["element" if size == elements else "sample" for size in shape]


def coupling_left_out(unused: dict[str, tuple[int, ...]], elements: int) -> Iterator[str]:
    """A warning for each of the `unused` variables, given by their shapes, that looks like a coupling."""
    for name, shape in unused.items():
        if elements > 1 and shape.count(elements) >= 2 and LOOKS_COUPLED.search(name):
            yield f"{name} looks like a mutual coupling but is left out; name it as {ROLE}, or set that to False"
