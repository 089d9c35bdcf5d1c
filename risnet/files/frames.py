"""Read the frames that a testbed has recorded: a log in text, or two variables of any other file."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from risnet.files.formats import TABLES, open_contents
from risnet.files.roles import joined, named_parts
from risnet.files.solutions import check_hex
from risnet.files.variables import Contents
from risnet.support.checks import one_of
from risnet.support.errors import damage_report, tell
from risnet.support.limits import check_bytes
from risnet.surfaces.layout import checked_shape, reading_order
from risnet.surfaces.surface import Surface
from risnet.tables.logs import Log, read_log
from risnet.tables.readings import as_readings

WORDS = {"patterns": ("sample", "frame", "element"), "measured": ("sample", "frame", "receiver", "sender")}
GRID = ("row", "column")


class Recording(NamedTuple):
    patterns: np.ndarray  # [..., F, N]: coefficients, or states
    measured: np.ndarray  # [..., F, K, J], or [..., F] for one link
    feedback: str | None  # if the file or the user says which
    shape: tuple[int, int] | None  # if the patterns came as grids


def read_frames(
    path: Path,
    names: Mapping[str, str],
    axes: Mapping[str, str] | None,
    surface: Surface | None,
    shape: Sequence[int] | None,
    corner: str,
    feedback: str | None = None,
) -> Recording:
    """`names` and `axes` have the keys of `WORDS`. `surface`, `shape` and `corner` say what hex digits stand for."""
    if not isinstance(axes, Mapping | None):
        example = "{patterns: element frame, measured: receiver sender frame}"
        raise ValueError(f"data.axes must be like {example}, got {axes!r}")
    if path.suffix.lower() in (*TABLES, ".log"):
        if axes:
            raise ValueError("a log has a row for each frame, so it takes no data.axes")
        if surface is None or surface.state_count is None:
            raise ValueError("a log's patterns are states, so it needs surface.bits or surface.states")
        patterns_title, measured_title = (None if names[role] == role else names[role] for role in WORDS)
        log = read_log(path, patterns_title, measured_title, feedback, surface.state_count)
        return Recording(_states_of(log, surface, shape, corner), log.readings, log.feedback, None)

    roles = {name: role for role, name in names.items()}
    words = {one_of("a key of data.axes", roles.get(key, key), WORDS): text for key, text in (axes or {}).items()}
    with open_contents(path, lambda file: file.startswith(tuple(names.values()))) as opened:
        contents = opened.with_cells(names.values())
        patterns, measured = (_read(contents, role, names[role], words.get(role)) for role in WORDS)
    grid = None
    if "row" in words.get("patterns", "").split():
        patterns, grid = patterns.reshape(*patterns.shape[:-2], -1), (patterns.shape[-1], patterns.shape[-2])
    readings = as_readings(names["measured"], f"the variable {names['measured']}", measured, feedback)
    tell(path.name, {f"the variable {names['patterns']}": "the patterns"} | readings.roles)
    return Recording(patterns, readings.values, readings.feedback, grid)


def _read(contents: Contents, role: str, name: str, axes: str | None) -> np.ndarray:
    try:
        variable = joined(contents, named_parts(contents, role, name))
    except ValueError as error:
        raise ValueError(f"{error}. The file holds {contents.listing()}") from error
    check_bytes(name, 16 * variable.size)
    if axes is None and contents.matlab:
        raise ValueError(f"a MATLAB file needs data.axes, with an order of '{' '.join(WORDS[role])}' for {role}")
    with damage_report("the expected"):
        array = variable.read() * 1  # true and false become states
    if axes is None:
        return array
    words, own = axes.split(), WORDS[role][2:]
    own = next(
        (
            other
            for other in (GRID if role == "patterns" else (), own)
            if set(words) - {"sample", "frame"} == set(other)
        ),
        own,
    )
    order = [*["sample"] * ("sample" in words), "frame", *own]
    if array.ndim > len(words):  # MATLAB gives a vector two axes
        array = array.squeeze()
    if sorted(words) != sorted(order) or len(words) < array.ndim:
        others = "'row column' may stand for 'element'" if role == "patterns" else "one link needs only 'frame'"
        raise ValueError(
            f"the axes of {name} {list(variable.shape)} must be an order of '{' '.join(WORDS[role])}'; {others}"
        )
    array = array.reshape(*array.shape, *[1] * (len(words) - array.ndim))  # MATLAB drops trailing axes
    array = array.transpose([words.index(word) for word in order])
    return array[..., None, None] if not own else array


def _states_of(log: Log, surface: Surface, shape: Sequence[int] | None, corner: str) -> np.ndarray:
    """`[F, N]`. Hex digits are read as `save_hex` writes them."""
    states = log.patterns
    if states.ndim == 1:
        check_hex(surface)
        states = _from_hex(log, surface, None if shape is None else math.prod(shape))
        states = states[:, np.argsort(reading_order(states.shape[1], checked_shape(shape, states.shape[1]), corner))]
    elif surface.labels is not None and states.max() >= (surface.state_count or 0):  # they can only be the labels
        states = _with_labels(states, np.asarray(surface.labels))
    if (wrong := np.flatnonzero((states >= (surface.state_count or 0)).any(1))).size:
        raise ValueError(f"line {log.lines[wrong[0]]}: the pattern has a state that {surface} does not have")
    return states


def _from_hex(log: Log, surface: Surface, elements: int | None) -> np.ndarray:
    digits = np.array([[int(digit, 16) for digit in text] for text in log.patterns])
    labels = np.asarray(surface.labels)
    if surface.state_count == 2:
        codes = (digits[..., None] >> np.arange(3, -1, -1) & 1).reshape(len(digits), -1)
        if elements is not None and 0 < codes.shape[1] - elements < 4 and not codes[:, elements:].any():
            codes = codes[:, :elements]  # zeros fill the last digit
        if surface.labels is None or set(np.unique(labels)) != {0, 1}:
            return codes
    else:
        width = len(f"{labels.max():X}")
        codes = (
            digits[:, : digits.shape[1] // width * width].reshape(len(digits), -1, width) @ 16 ** np.arange(width)[::-1]
        )
    return _with_labels(codes, labels)


def _with_labels(codes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The states that have those labels. One that no state has becomes a number past the last."""
    matches = codes[..., None] == labels
    return np.where(matches.any(-1), matches.argmax(-1), labels.shape[-1])
