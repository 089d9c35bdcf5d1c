"""The numbers that columns stand for, given their titles: amplitudes, phases, frequencies and complex values."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from risnet.support.errors import FormatError
from risnet.tables import titles
from risnet.tables.table import Column

PASSIVE = 1.25  # the largest magnitude that an error of calibration explains
MOST_TURNS = 2.05  # of a phase that is given in turns, or in multiples of pi

Found = dict[str | None, list[Column]]
Item = TypeVar("Item")


class Pair(NamedTuple):
    """Columns that hold one complex number a row."""

    values: np.ndarray
    title: str
    roles: dict[str, str]  # what each column was taken for, by its name


def by_meaning(columns: Sequence[Column]) -> Found:
    """The columns under every key of `titles.MEANINGS`, and under None those that fit no key."""
    found: Found = {name: [] for name in (*titles.MEANINGS, None)}
    for column in columns:
        found[titles.meaning(column.title)].append(column)
    for column in found.pop("greek angle"):
        found["phase" if _is_a_phase(column, found) else "incidence"].append(column)
    if found["phase"] and not found["magnitude"]:  # beside a phase, "S11" is the magnitude
        found["magnitude"], found["value"] = found["value"], []
    return found


def _is_a_phase(column: Column, found: Found) -> bool:
    """Whether "theta" or "phi" is a phase. Simulators give a direction those names, and list it before the results."""
    sizes = found["magnitude"] or found["value"]
    is_simulators = column.title.startswith(("Theta [", "Phi ["))
    follows_its_magnitude = len(sizes) > len(found["phase"]) and sizes[0].place < column.place
    return follows_its_magnitude and column.varies and not is_simulators


def has_complex_pairs(found: Found) -> bool:
    """Whether some columns are the two parts of a complex number."""
    return bool((found["real"] and found["imaginary"]) or (found["magnitude"] and found["phase"]))


def complex_pairs(found: Found) -> list[Pair]:
    """The complex numbers of the real and imaginary columns, or of the magnitudes and phases."""
    cartesian = [
        Pair(
            real_numbers(real) + 1j * real_numbers(imaginary),
            real.title,
            {real.name: "a real part", imaginary.name: "an imaginary part"},
        )
        for real, imaginary in _partners(found["real"], found["imaginary"], "a real and an imaginary part")
    ]
    partners = _partners(found["magnitude"], found["phase"], "a magnitude and a phase")
    polar = from_polar(partners) if partners else []
    if cartesian and polar:
        first, second = (np.array([pair.values for pair in form]) for form in (cartesian, polar))
        if first.shape != second.shape or np.abs(first - second).max() > 0.03 * np.abs(first).max():
            raise FormatError("the real and imaginary parts disagree with the magnitudes and phases; keep one form")
    return cartesian or polar


def from_polar(partners: Sequence[tuple[Column, Column]]) -> list[Pair]:
    """From (magnitude, phase) columns. Where titles give no unit, all such columns share the one that they show."""
    sizes = np.array([real_numbers(magnitude) for magnitude, _ in partners])
    pairs = []
    for (magnitude, _), turn in zip(partners, from_phases([phase for _, phase in partners]), strict=True):
        amplitudes, role = _amplitudes(magnitude, sizes)
        pairs.append(Pair(amplitudes * turn.values, magnitude.title, {magnitude.name: role} | turn.roles))
    return pairs


def from_phases(phases: Sequence[Column]) -> list[Pair]:
    """The same at a magnitude of 1."""
    angles = np.array([real_numbers(column) for column in phases])
    names = {1e-3: "milliradians", 1.0: "radians", math.pi: "multiples of pi", 2 * math.pi: "turns"}
    units = [_radians_per_unit(column, angles) for column in phases]
    return [
        Pair(np.exp(1j * numbers * unit), column.title, {column.name: f"a phase in {names.get(unit, 'degrees')}"})
        for column, numbers, unit in zip(phases, angles, units, strict=True)
    ]


def real_numbers(column: Column) -> np.ndarray:
    """The column's numbers, which must not be complex."""
    numbers = column.numbers()
    if np.iscomplexobj(numbers):
        raise FormatError(f"{column.name} holds complex numbers, where real ones are expected")
    return numbers


def hertz(column: Column) -> np.ndarray:
    """A column of frequencies."""
    numbers, scale = real_numbers(column), titles.hertz_per_unit(column.title)
    if scale is None and numbers.max() < 1e6:
        raise FormatError(f"{column.name} needs a unit in its title, as in 'frequency (GHz)'")
    return numbers * (scale or 1.0)


def paired(first: Sequence[Item], second: Sequence[Item], title: Callable[[Item], str]) -> list[tuple[Item, Item]]:
    """Pair equally many items by what their titles share, such as "on" and "off", or else in their order."""
    subjects = [titles.subject(title(item)) for item in first]
    by_subject = {titles.subject(title(item)): item for item in second}
    if len(by_subject) == len(second) and set(subjects) == by_subject.keys():
        return [(item, by_subject[subject]) for item, subject in zip(first, subjects, strict=True)]
    return list(zip(first, second, strict=True))


def _partners(first: list[Column], second: list[Column], what: str) -> list[tuple[Column, Column]]:
    if len(first) != len(second):
        listed = ", ".join(repr(column.title) for column in (*first, *second))
        raise FormatError(f"each value needs {what}, but the columns of that kind are {listed}")
    return paired(first, second, lambda column: column.title)


def _amplitudes(column: Column, all_magnitudes: np.ndarray) -> tuple[np.ndarray, str]:
    """The linear amplitudes, and what the column was taken for."""
    numbers, scale = real_numbers(column), titles.scale_of(column.title)
    if scale.decibels or (scale.decibels is None and (scale.is_loss or (all_magnitudes <= 0).all())):
        role = "a loss in dB" if scale.is_loss else "a magnitude in dB"
        return 10 ** ((-np.abs(numbers) if scale.is_loss else numbers) / 20), role
    is_passive = (all_magnitudes >= 0).all() and all_magnitudes.max() <= PASSIVE
    looks_linear = bool(column.title) and is_passive and "gain" not in titles.words(column.title)
    if (scale.decibels is False or looks_linear) and not scale.is_loss and (numbers >= 0).all():
        linear = numbers / scale.full
        return (np.sqrt(linear), "a squared magnitude") if scale.is_power else (linear, "a linear magnitude")
    if not column.title:
        raise FormatError(
            f"{column.name} may be in dB or linear, or a label such as a size; give the columns titles, "
            "such as 'magnitude (dB)', 'magnitude (linear)' or 'size (mm)', and 'phase (deg)'"
        )
    raise FormatError(f"{column.name} may be in dB or linear; title it 'magnitude (dB)' or 'magnitude (linear)'")


def _radians_per_unit(column: Column, all_phases: np.ndarray) -> float:
    unit, advice = titles.radians_per_unit(column.title), "title it 'phase (deg)' or 'phase (rad)'"
    if unit is None and 0 < np.abs(all_phases).max() <= 2 * math.pi + 0.02:
        raise FormatError(
            f"the phases in {column.name} all lie within 2 pi, so they may be degrees or radians; {advice}"
        )
    if unit is not None and unit > 1 and np.abs(real_numbers(column)).max() * unit > 2 * math.pi * MOST_TURNS:
        raise FormatError(f"the phases in {column.name} are too large for turns or multiples of pi; {advice}")
    return unit or math.pi / 180
