"""A surface's measured states, as a lab has them: one table, a file for each state, or a file for each part."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risnet.support.errors import damage_report, tell, warn
from risnet.support.limits import check_bytes
from risnet.tables import touchstone
from risnet.tables.columns import by_meaning, has_complex_pairs, paired
from risnet.tables.curves import read_curves, side_by_side
from risnet.tables.measurements import Measurement, measurements_in
from risnet.tables.table import Column

SWITCH_WORDS = ("off", "low", "false", "on", "high", "true")  # in the order of the states that they name

NOT_TEXT = {".npy": "NumPy", ".npz": "NumPy", ".mat": "MAT", ".xlsx": "Excel", ".xls": "Excel", ".ods": "Spreadsheet"}
NOT_TEXT |= {".h5": "HDF5", ".hdf5": "HDF5", ".pt": "PyTorch"}

Sweep = dict[float | None, Measurement]  # one state of one element, by frequency


class States(NamedTuple):
    values: np.ndarray  # [S], or [N, S]
    labels: np.ndarray | None  # of the same shape


class Source(NamedTuple):
    """What one file holds, or two that hold the parts of the same numbers."""

    name: str
    measurements: list[Measurement]


def read_states(
    source: str | Path | Sequence[str | Path], frequency: float | None, parameter: str | None = None
) -> States:
    """The states at `frequency`, in Hz, from a table or from a list of files. `parameter` is such as "S11"."""
    paths = [Path(path).expanduser() for path in ([source] if isinstance(source, str | Path) else source)]
    if binary := [path for path in paths if path.suffix.lower() in NOT_TEXT]:
        with _naming(binary[0]):
            found = _from_an_array(binary[0], is_plain=len(paths) == 1 and frequency is None and parameter is None)
        if not np.iscomplexobj(found.values):
            warn(f"{binary[0].name} is real, and is taken as coefficients; for phases, save exp(1j * phase)")
        return found
    sources = _sources(paths, parameter)
    parts = []
    for name, measurements in sources:
        with _naming(name):
            parts.append(_states(measurements, frequency, one_state=len(sources) > 1))
    if len({part.values.shape for part in parts}) > 1:
        raise ValueError("the files of the states differ in their number of elements")
    return parts[0] if len(parts) == 1 else States(np.concatenate([part.values for part in parts], -1), None)


def _from_an_array(path: Path, is_plain: bool) -> States:
    """NumPy's files hold the states as they are: `[S]`, or `[N, S]`."""
    if (kind := NOT_TEXT[path.suffix.lower()]) != "NumPy":
        raise ValueError(f"{kind} files are not read as states; save the table as CSV, or pass the numbers themselves")
    if not is_plain:
        raise ValueError("a NumPy file holds all states at one frequency, so give it alone, with no frequency")
    check_bytes("the file", path.stat().st_size)
    with damage_report("NumPy"):
        found = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(found, np.ndarray):
            return States(np.array(found), None)
        with found:
            check_bytes("its arrays", sum(entry.file_size for entry in found.zip.infolist()))
            if "states" in found or len(found) == 1:
                return States(found["states" if "states" in found else found.files[0]], None)
    raise ValueError(f"it holds {', '.join(found.files)}, but none is named 'states'")


@contextmanager
def _naming(file: str | Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def _sources(paths: list[Path], parameter: str | None) -> list[Source]:
    """In the order of the files. A file of magnitudes is joined to its file of phases."""
    tables: dict[Path, list[Column]] = {}
    found: dict[Path, Source] = {}
    references = {}
    for path in paths:
        check_bytes("the file", path.stat().st_size)
        with _naming(path):
            if touchstone.EXTENSION.fullmatch(path.suffix):
                frequencies, values, references[path.name] = touchstone.read_touchstone(path, parameter)
                found[path] = Source(str(path), list(map(Measurement, values, frequencies)))
                tell(path.name, {parameter or "S11": "what one state reflects"})
            else:
                tables[path], ambiguity = read_curves(path.read_bytes())
                if ambiguity:
                    warn(f"{path.name}: {ambiguity}")
    if not np.allclose(list(references.values()), next(iter(references.values()), 0), rtol=0.01):
        listed = ", ".join(f"{ohms.real:g} ohms in {name}" for name, ohms in references.items())
        raise ValueError(f"the states must share one reference impedance, but it is {listed}; export them alike")
    for files in _parts_together(tables):
        with _naming(name := " and ".join(map(str, files))):
            columns = side_by_side([tables[file] for file in files])
            found[files[0]] = Source(name, measurements_in(columns, " and ".join(x.name for x in files), parameter))
    return [found[path] for path in paths if path in found]


def _parts_together(tables: dict[Path, list[Column]]) -> list[tuple[Path, ...]]:
    """Each file alone, unless half of them hold one part of the values, and half the other."""
    found = {path: by_meaning(columns) for path, columns in tables.items()}
    halves = [path for path in tables if not has_complex_pairs(found[path])]
    seconds = [path for path in halves if found[path]["phase"] or found[path]["imaginary"]]
    firsts = [path for path in halves if path not in seconds]
    if len(firsts) != len(seconds) or not all(found[x]["magnitude"] or found[x]["real"] for x in firsts):
        return [(path,) for path in tables]
    return [*paired(firsts, seconds, lambda path: path.stem), *((path,) for path in tables if path not in halves)]


def _states(measurements: list[Measurement], frequency: float | None, one_state: bool) -> States:
    sweeps = _sweeps(measurements)
    count, frequencies = len(sweeps[0]), len(sweeps[0][0])
    if one_state and count > 1:
        raise ValueError(f"each file of a list must hold one state, but this one holds {count}")
    if not one_state and count == 1 and frequencies > 1:
        raise ValueError(
            f"this is one state at {frequencies} frequencies. Give a list with a file for each state, "
            "or a table with a column 'state'"
        )
    values = np.array([[_at(frequency, sweep) for sweep in states] for states in sweeps])
    labels = np.array([[next(iter(sweep.values())).label for sweep in states] for states in sweeps])
    if len(sweeps) == 1:
        values, labels = values[0], labels[0]
    return States(values, None if measurements[0].label is None else labels)


def _sweeps(measurements: list[Measurement]) -> list[list[Sweep]]:
    """For each element in order, its states in order."""
    found: dict[Any, dict[Any, Sweep]] = defaultdict(lambda: defaultdict(dict))
    seen: dict[Any, int] = defaultdict(int)
    for measurement in measurements:
        _, frequency, element, label = measurement
        seen[element, frequency] += 1
        sweep = found[element][seen[element, frequency] if label is None else label]
        if frequency in sweep:
            raise ValueError(f"the state {label} is listed twice; keep one row for each state and frequency")
        sweep[frequency] = measurement
    if measurements[0].label is None and len(set(seen.values())) > 1 and measurements[0].frequency is not None:
        raise ValueError("the frequencies have different numbers of rows, so the table needs a column 'state'")
    counts = sorted(len(states) for states in found.values())
    if counts[0] != counts[-1]:
        raise ValueError(f"the elements have from {counts[0]} to {counts[-1]} states, but must have equally many")
    return [[found[element][key] for key in _ordered(list(found[element]))] for element in sorted(found)]


def _ordered(labels: list[Any]) -> list[Any]:
    """Numbers and binary codes rise, and "off" comes before "on". Other names keep the file's order."""
    if all(not isinstance(label, str) or label.isdigit() for label in labels):
        return sorted(labels)
    if all(label.lower() in SWITCH_WORDS for label in labels):
        return sorted(labels, key=lambda label: SWITCH_WORDS.index(label.lower()))
    return labels


def _at(frequency: float | None, sweep: Sweep) -> complex:
    """Magnitude and phase are interpolated apart, since a straight line between two phasors loses power."""
    if None in sweep:
        if frequency is not None:
            raise ValueError("frequency is given, but the table has no column of frequencies")
        return sweep[None].value
    measured = np.sort(np.array(list(sweep)))
    values = np.array([sweep[at].value for at in measured])
    if frequency is None and len(sweep) > 1:
        first = f"{measured[0] / 1e9:.10g}e9"
        raise ValueError(f"the states are measured at {_span(measured)}; choose one, as in frequency={first}")
    if frequency is None:
        return complex(values[0])
    if not measured[0] * (1 - 1e-9) <= frequency <= measured[-1] * (1 + 1e-9):
        raise ValueError(f"frequency={frequency:g} Hz is outside what is measured, {_span(measured)}")
    size, angle = (np.interp(frequency, measured, part) for part in (np.abs(values), np.unwrap(np.angle(values))))
    return complex(size * np.exp(1j * angle))


def _span(frequencies: np.ndarray) -> str:
    few = len(frequencies) <= 8
    return (", " if few else " to ").join(
        f"{x / 1e9:.10g}" for x in frequencies[slice(None) if few else [0, -1]]
    ) + " GHz"
