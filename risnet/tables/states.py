"""A surface's measured states, as a lab has them: one table, or a file for each state."""

import io
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risnet.support.errors import FormatError, damage_report, warn
from risnet.support.limits import check_bytes
from risnet.tables import columns as titles
from risnet.tables.matrices import check_numbering
from risnet.tables.table import Column, read_table
from risnet.tables.text import count_up, decode, is_number

TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)
SWITCH_WORDS = ("off", "low", "false", "on", "high", "true")  # in the order of the states that they name


class States(NamedTuple):
    values: np.ndarray  # [S], or [N, S]
    labels: np.ndarray | None  # of the same shape


class Measurement(NamedTuple):
    """One coefficient. What the file does not say is None."""

    value: complex
    frequency: float | None = None
    element: float | None = None
    label: Any = None


def read_states(source: str | Path | Sequence[str | Path], frequency: float | None) -> States:
    """The states at `frequency`, in Hz, from a table or from a list of files that each hold one state."""
    if isinstance(source, str | Path):
        return _read(Path(source).expanduser(), frequency, one_state=False)
    parts = [_read(Path(path).expanduser(), frequency, one_state=True).values for path in source]
    if len({part.shape for part in parts}) > 1:
        raise ValueError("the files of the states differ in their number of elements")
    return States(np.concatenate(parts, -1), None)


def _read(path: Path, frequency: float | None, one_state: bool) -> States:
    check_bytes("the file", path.stat().st_size)
    try:
        measurements = _touchstone(path) if TOUCHSTONE.fullmatch(path.suffix) else _table(path)
        sweeps = _sweeps(measurements)
        count = len(next(iter(sweeps.values())))
        frequencies = len({measurement.frequency for measurement in measurements})
        if one_state and count > 1:
            raise ValueError(f"each file of a list must hold one state, but this one holds {count}")
        if not one_state and count == 1 and frequencies > 1:
            raise ValueError(
                f"this is one state at {frequencies} frequencies. Give a list with a file for each state, "
                "or a table with a column 'state'"
            )
        values = np.array([[_at(frequency, sweep) for sweep in states] for states in sweeps.values()])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    labels = np.array([[sweep[0].label for sweep in states] for states in sweeps.values()])
    if len(sweeps) == 1:
        values, labels = values[0], labels[0]
    return States(values, None if measurements[0].label is None else labels)


def _sweeps(measurements: list[Measurement]) -> dict[float | None, list[list[Measurement]]]:
    """For each element in order, its states in order, each with its measurements over frequency."""
    found: dict[Any, dict[Any, list[Measurement]]] = defaultdict(lambda: defaultdict(list))
    seen: dict[Any, int] = defaultdict(int)
    for measurement in measurements:
        _, frequency, element, label = measurement
        seen[element, frequency] += 1
        sweep = found[element][seen[element, frequency] if label is None else label]
        if any(earlier.frequency == frequency for earlier in sweep):
            raise ValueError(f"the state {label} is listed twice; keep one row for each state and frequency")
        sweep.append(measurement)
    if measurements[0].label is None and len(set(seen.values())) > 1 and measurements[0].frequency is not None:
        raise ValueError("the frequencies have different numbers of rows, so the table needs a column 'state'")
    counts = sorted(len(states) for states in found.values())
    if counts[0] != counts[-1]:
        raise ValueError(f"the elements have from {counts[0]} to {counts[-1]} states, but must have equally many")
    return {element: [found[element][key] for key in _ordered(list(found[element]))] for element in sorted(found)}


def _ordered(labels: list[Any]) -> list[Any]:
    """Numbers and binary codes rise, and "off" comes before "on". Other names keep the file's order."""
    if all(not isinstance(label, str) or label.isdigit() for label in labels):
        return sorted(labels)
    if all(label.lower() in SWITCH_WORDS for label in labels):
        return sorted(labels, key=lambda label: SWITCH_WORDS.index(label.lower()))
    return labels


def _at(frequency: float | None, sweep: list[Measurement]) -> complex:
    """Magnitude and phase are interpolated apart, since a straight line between two phasors loses power."""
    if sweep[0].frequency is None:
        if frequency is not None:
            raise ValueError("frequency is given, but the table has no column of frequencies")
        return sweep[0].value
    measured, values = map(np.array, zip(*sorted((x.frequency, x.value) for x in sweep), strict=True))
    listed = [f"{x / 1e9:.10g}" for x in measured]
    span = (f"{listed[0]} to {listed[-1]}" if len(listed) > 8 else ", ".join(listed)) + " GHz"
    if frequency is None:
        if len(sweep) > 1:
            raise ValueError(f"the states are measured at {span}; choose one, as in frequency={listed[0]}e9")
        return sweep[0].value
    if not measured[0] * (1 - 1e-9) <= frequency <= measured[-1] * (1 + 1e-9):
        raise ValueError(f"frequency={frequency:g} Hz is outside what is measured, {span}")
    size, angle = (np.interp(frequency, measured, part) for part in (np.abs(values), np.unwrap(np.angle(values))))
    return complex(size * np.exp(1j * angle))


def _touchstone(path: Path) -> list[Measurement]:
    from skrf.io import Touchstone  # skrf.Network would first try to unpickle the file

    text = io.StringIO(decode(path.read_bytes()), newline=None)
    text.name = path.name
    with damage_report("Touchstone"):
        frequencies, matrices = Touchstone(text).get_sparameter_arrays()
    if not len(frequencies):
        raise ValueError("the file holds no measurements")
    if matrices.shape[1] != 1:
        raise ValueError(f"the file has {matrices.shape[1]} ports; save the one parameter that is reflected as .s1p")
    return [Measurement(value, frequency) for value, frequency in zip(matrices[:, 0, 0], frequencies, strict=True)]


def _table(path: Path) -> list[Measurement]:
    table = read_table(path.read_bytes())
    if table.ambiguity:
        warn(f"{path.name}: {table.ambiguity}")
    found = titles.by_meaning(table.columns)
    pairs = titles.complex_pairs(found)
    unknown = [column for name in (None, "value", "other", "group") for column in found[name] if column.is_numeric]
    if unknown and unknown[0].place == 0 and count_up(unknown[0].cells) and not unknown[0].title:
        unknown = unknown[any(column.title for column in table.columns) :]  # pandas numbers the rows
    if not pairs:
        pairs, unknown = _pairs_without_titles(unknown, path), []
    for column in unknown:
        warn(f"{path.name}: {column.name} is not understood, and is left out")

    label_columns = [*found["code"], *found["bias"], *found["state"], *found["index"]]
    label_columns += [column for column in found[None] if column.place == 0 and _are_names(column)]
    for name in ("frequency", "element"):
        if len(found[name]) > 1:
            raise FormatError(f"{found[name][0].name} and {found[name][1].name} both seem to hold the {name}")
    nothing: Any = [None] * len(pairs[0].values)
    frequencies: Any = titles.hertz(found["frequency"][0]) if found["frequency"] else nothing
    elements = _elements(found["element"][0]) if found["element"] else nothing
    if found["frequency"] or found["element"]:  # a column that counts the rows then says nothing of their states
        label_columns = [column for column in label_columns if not _counts_rows(column, frequencies, elements)]
    labels = _labels(label_columns[0]) if label_columns else nothing

    in_titles = [titles.frequency_in(pair.title) for pair in pairs]
    if None not in in_titles and len(set(in_titles)) == len(pairs) and not found["frequency"]:
        columns = [(pair.values, [at] * len(nothing)) for pair, at in zip(pairs, in_titles, strict=True)]
    else:
        columns = [(pair.values, frequencies) for pair in pairs]
        if len(pairs) > 1:  # the columns are the states, so the rows are elements or frequencies
            if label_columns and titles.meaning(label_columns[0]) not in ("index", None):
                raise FormatError(f"a row is one state by {label_columns[0].name}, yet holds {len(pairs)} values")
            labels = nothing
            elements = elements if found["element"] or found["frequency"] else range(len(nothing))
    return [Measurement(*row) for values, at in columns for row in zip(values, at, elements, labels, strict=True)]


def _pairs_without_titles(columns: list[Column], path: Path) -> list[titles.Pair]:
    """Complex cells are the coefficients. Real ones are magnitudes in dB and phases in degrees, in turn."""
    if any(np.iscomplexobj(column.numbers()) for column in columns):
        return [titles.Pair(column.numbers(), column.title) for column in columns]
    if not columns or len(columns) % 2:
        raise FormatError(f"{len(columns)} columns of values need titles, such as 'magnitude (dB)' and 'phase (deg)'")
    if named := [repr(column.title) for column in columns if column.title and not column.title.isdigit()]:
        warn(f"{path.name}: the titles {', '.join(named)} are not understood; the columns are read as dB and degrees")
    plain = [Column("", column.cells, column.place, column.lines) for column in columns]
    return titles.from_polar(list(zip(plain[::2], plain[1::2], strict=True)))


def _are_names(column: Column) -> bool:
    return not column.title and not column.is_numeric and all(column.cells) and len(set(column.cells)) > 1


def _counts_rows(column: Column, frequencies: Iterable[Any], elements: Iterable[Any]) -> bool:
    return count_up(column.cells) and len(set(zip(frequencies, elements, strict=True))) > 1


def _elements(column: Column) -> np.ndarray:
    numbers = titles.real_numbers(column)
    check_numbering(np.unique(numbers), column)
    return numbers


def _labels(column: Column) -> list[Any]:
    """Numbers where the cells are numbers. Names, and binary codes such as 01, stay text."""
    if all(re.fullmatch(r"0x[\da-f]+|0b[01]+", cell, re.IGNORECASE) for cell in column.cells):
        return [int(cell, 0) for cell in column.cells]
    binary = all(re.fullmatch(r"[01]{2,}", cell) for cell in column.cells)
    if binary or (all(column.cells) and not any(map(is_number, column.cells))):
        return column.cells
    numbers = titles.real_numbers(column)
    return (numbers.astype(int) if (numbers == numbers.round()).all() else numbers).tolist()
