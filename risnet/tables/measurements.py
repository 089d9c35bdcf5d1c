"""The coefficients in a table of states, each with its frequency, its element and its label."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from risnet.support.errors import FormatError, tell, warn
from risnet.tables import titles
from risnet.tables.columns import Found, Pair, by_meaning, complex_pairs, from_phases, from_polar, hertz, real_numbers
from risnet.tables.matrices import check_numbering
from risnet.tables.table import Column
from risnet.tables.text import count_up, is_number

LABELS = ("code", "bias", "state", "level", "pattern", "size", "index")  # the meanings that name a state, best first
UNKNOWN = (None, "value", "power", "other", "group")


class Measurement(NamedTuple):
    """One coefficient. What the file does not say is None."""

    value: complex
    frequency: float | None = None
    element: float | None = None
    label: Any = None


def measurements_in(columns: list[Column], name: str, parameter: str | None) -> list[Measurement]:
    """`name` is that of the file, for messages. `parameter` picks among several, such as S11 and S21."""
    found = by_meaning(_of_one_parameter(columns, parameter))
    _refuse_what_is_not_one_table(found)
    pairs = _values(found, columns, name)
    nothing: Any = [None] * len(pairs[0].values)
    frequencies: Any = hertz(found["frequency"][0]) if found["frequency"] else nothing
    elements = _elements(found["element"][0]) if found["element"] else nothing
    label = _label_column(found, frequencies, elements)
    labels = nothing if label is None else _labels(label)

    in_titles = [titles.frequency_in(pair.title) for pair in pairs]
    if None not in in_titles and len(set(in_titles)) == len(pairs) and not found["frequency"]:
        curves = [(pair.values, [at] * len(nothing)) for pair, at in zip(pairs, in_titles, strict=True)]
    else:
        curves = [(pair.values, frequencies) for pair in pairs]
        if len(pairs) > 1:  # the columns are the states, so the rows are elements or frequencies
            if label is not None and label.varies and titles.meaning(label.title) not in ("index", None):
                raise FormatError(f"a row is one state by {label.name}, yet holds {len(pairs)} values")
            label, labels = None, nothing
            elements = elements if found["element"] or found["frequency"] else range(len(nothing))

    roles = {column.name: f"the {role}" for role in ("frequency", "element") for column in found[role]}
    roles |= {} if label is None else {label.name: "the state's label"}
    tell(name, roles | {column: role for pair in pairs for column, role in pair.roles.items()})
    return [Measurement(*row) for values, at in curves for row in zip(values, at, elements, labels, strict=True)]


def _of_one_parameter(columns: list[Column], parameter: str | None) -> list[Column]:
    """Without the columns of other scattering parameters."""
    named = [titles.parameter_in(column.title) for column in columns]
    present = list(dict.fromkeys(filter(None, named)))
    if parameter is None and len(present) > 1:
        raise FormatError(
            f"the table holds the parameters {' and '.join(present)}; say which is reflected, "
            f"as in parameter={present[0]!r} (surface.parameter)"
        )
    wanted = parameter and (titles.parameter_in(parameter) or parameter)
    if wanted is not None and wanted not in present:
        raise FormatError(f"parameter={parameter!r}, but the titles name {' and '.join(present) or 'no parameter'}")
    if len(present) < 2:
        return columns
    kept, current = [], None
    for column, own in zip(columns, named, strict=True):
        is_part = titles.meaning(column.title) in titles.PARTS
        current = own or (current if is_part else None)  # a bare "phase" belongs to the magnitude before it
        if current in (None, wanted):
            kept.append(column)
    return kept


def _refuse_what_is_not_one_table(found: Found) -> None:
    for role in ("frequency", "element"):
        if len(found[role]) > 1:
            raise FormatError(f"{found[role][0].name} and {found[role][1].name} both seem to hold the {role}")
    for column in (column for column in found["incidence"] if column.varies):
        raise FormatError(
            f"{column.name} seems to be a direction of incidence, and varies. Keep the rows of one direction; "
            "or if it is the phase, title it 'phase (deg)'"
        )


def _values(found: Found, columns: list[Column], name: str) -> list[Pair]:
    """The coefficients: one `Pair` if the rows are the states, and else one for each state."""
    unknown = [column for meaning in UNKNOWN for column in found[meaning] if column.is_numeric]
    if unknown and unknown[0].place == 0 and count_up(unknown[0].cells) and not unknown[0].title:
        unknown = unknown[any(column.title for column in columns) :]  # pandas numbers the rows
    if found["phase"] and not (found["magnitude"] or found["real"] or any(column.varies for column in unknown)):
        warn(f"{name}: the table has phases but no magnitudes, so every state is taken to reflect all its power")
        pairs = from_phases(found["phase"])
    else:
        pairs = complex_pairs(found)
    if not pairs:
        return _pairs_without_titles(unknown, name)
    for column in unknown:
        warn(f"{name}: {column.name} is not understood, and is left out")
    return pairs


def _pairs_without_titles(columns: list[Column], name: str) -> list[Pair]:
    """Complex cells are the coefficients. Real ones are magnitudes in dB and phases in degrees, in turn."""
    if any(np.iscomplexobj(column.numbers()) for column in columns):
        return [Pair(column.numbers(), column.title, {column.name: "a complex coefficient"}) for column in columns]
    if not columns or len(columns) % 2:
        raise FormatError(f"{len(columns)} columns of values need titles, such as 'magnitude (dB)' and 'phase (deg)'")
    if named := [repr(column.title) for column in columns if column.title and not column.title.isdigit()]:
        warn(f"{name}: the titles {', '.join(named)} are not understood; the columns are read as dB and degrees")
    plain = [Column("", column.cells, column.place, column.lines) for column in columns]
    return from_polar(list(zip(plain[::2], plain[1::2], strict=True)))


def _label_column(found: Found, frequencies: Iterable[Any], elements: Iterable[Any]) -> Column | None:
    """The column that names the states. One that is the same in every row is only a setting of the measurement."""
    columns = [column for meaning in LABELS for column in found[meaning]]
    columns += [column for column in found[None] if column.place == 0 and _are_names(column)]
    if len(set(zip(frequencies, elements, strict=True))) > 1:  # a column that counts the rows then names no state
        columns = [column for column in columns if not count_up(column.cells)]
    constant = (column for column in columns if titles.meaning(column.title) != "size")
    return next((column for column in columns if column.varies), next(constant, None))


def _are_names(column: Column) -> bool:
    return not column.title and not column.is_numeric and all(column.cells) and column.varies


def _elements(column: Column) -> np.ndarray:
    numbers = real_numbers(column)
    check_numbering(np.unique(numbers), column)
    return numbers


def _labels(column: Column) -> list[Any]:
    """Numbers where the cells are numbers. Names, and binary codes such as 01, stay text."""
    if all(re.fullmatch(r"0x[\da-f]+|0b[01]+", cell, re.IGNORECASE) for cell in column.cells):
        return [int(cell, 0) for cell in column.cells]
    binary = all(re.fullmatch(r"[01]{2,}", cell) for cell in column.cells)
    if binary or (all(column.cells) and not any(map(is_number, column.cells))):
        return column.cells
    numbers = real_numbers(column)
    if np.isinf(numbers).any():
        raise FormatError(f"line {column.lines[np.isinf(numbers).argmax()]}: a label cannot be infinite")
    return (numbers.astype(int) if (numbers == numbers.round()).all() else numbers).tolist()
