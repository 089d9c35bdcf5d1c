"""Read the frames that a testbed has recorded."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from risnet.files.formats import open_contents
from risnet.files.roles import joined, named_parts
from risnet.files.variables import Contents
from risnet.support.checks import one_of
from risnet.support.errors import damage_report
from risnet.support.limits import check_bytes

WORDS = {"patterns": ("sample", "frame", "element"), "measured": ("sample", "frame", "receiver", "sender")}


def read_frames(path: Path, patterns: str, measured: str, axes: Mapping[str, str] | None) -> list[np.ndarray]:
    """The two variables of those names, with their axes in the order of `WORDS`."""
    if not isinstance(axes, Mapping | None):
        example = "{patterns: element frame, measured: receiver sender frame}"
        raise ValueError(f"data.axes must be like {example}, got {axes!r}")
    words = {one_of("a key of data.axes", role, WORDS): text for role, text in (axes or {}).items()}
    with open_contents(path, lambda file: file.startswith((patterns, measured))) as contents:
        return [
            _read(contents, role, name, words.get(role)) for role, name in zip(WORDS, (patterns, measured), strict=True)
        ]


def _read(contents: Contents, role: str, name: str, axes: str | None) -> np.ndarray:
    try:
        variable = joined(contents, named_parts(contents, role, name))
    except ValueError as error:
        raise ValueError(f"{error}. The file holds {contents.listing()}") from error
    check_bytes(name, 16 * variable.size)
    if axes is None and contents.matlab:
        raise ValueError(f"a MATLAB file needs data.axes, with an order of '{' '.join(WORDS[role])}' for {role}")
    with damage_report("the expected"):
        array = variable.read()
    if axes is None:
        return array
    words = axes.split()
    if sorted(words) not in (sorted(WORDS[role]), sorted(WORDS[role][1:])) or len(words) < array.ndim:
        raise ValueError(f"the axes of {name} {list(array.shape)} must be an order of '{' '.join(WORDS[role])}'")
    array = array.reshape(*array.shape, *[1] * (len(words) - array.ndim))  # MATLAB drops trailing axes
    return array.transpose([words.index(word) for word in WORDS[role] if word in words])
