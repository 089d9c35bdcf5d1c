"""What a column's title says of its meaning and its unit, and the complex numbers that pairs of columns make."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from risnet.support.errors import FormatError
from risnet.tables.table import Column

# Each pattern is tried on a title's lower-case words, and the first that fits gives the meaning.
MEANINGS = {
    "other": r"\b(temp\w*|deg [cf]|std\w*|dev\w*|err\w*|uncert\w*|toler\w*|incid\w*|azim\w*|elev\w*|delay|dbm)\b",
    "real": r"\b(re|real|realteil|realpart|in ?phase)\b|^i$",
    "imaginary": r"\b(im|imag|imagin\w*|imagpart|quadrature)\b|^q$",
    "phase": r"\b(pha\w*|ph|c?ang(le)?(deg|rad)?|arg(ument|deg|rad)?|winkel|phi|theta|φ|θ|deg\w*|grad|rad(ian\w*)?)\b",
    "magnitude": r"\b(\w*mag(n\w*|db|lin)?|amp(l\w*|db)?|\w*db|gain|loss|atten\w*|abs\w*|betrag|modul\w*|lin\w*)\b",
    "frequency": r"\b(freq\w*|[kmg]?hz)\b|^f$",
    "element": r"^(element\w*|elem|cell|unit|zelle)\b|^n$",
    "group": r"\b(group\w*|grp|gruppe|control)\b",
    "code": r"\b(code\w*|bits?|word|dac|label)\b",
    "bias": r"\b(bias|vbias|volt\w*|spannung|m?v|vdc|current|ma|capacitance|pf)\b",
    "state": r"^(state|zustand|diode|pin|switch|setting|level|name)",
    "index": r"^(index|idx|id|no|nr|number|row|unnamed)\b",
    "value": r"\b(s [12]{2}|s 1 1|gamma|\N{GREEK SMALL LETTER GAMMA}|refl\w*|coeff\w*)\b",
}
RADIANS_PER_UNIT = {
    r"\bmrad\b": 1e-3,
    r"\b(pi|π)\b": math.pi,
    r"\b(turns?|cycles?)\b": 2 * math.pi,
    r"(\b|phase|ang|angle|arg)rad(ian\w*)?\b": 1.0,
    r"deg|grad": math.pi / 180,
}
HERTZ_PER_UNIT = {"thz": 1e12, "ghz": 1e9, "mhz": 1e6, "khz": 1e3, "hz": 1.0}
PASSIVE = 1.25  # the largest magnitude that an error of calibration explains


class Pair(NamedTuple):
    """Two columns that hold one complex number a row."""

    values: np.ndarray
    title: str


def words(title: str) -> str:
    """A title as lower-case words: "PhaseRad" gives "phase rad", and "|S11|" gives "abs s 11"."""
    title = (
        re.sub(r"\|(.*)\|", r"abs \1", title).replace("°", " deg ").replace("∠", " angle ").replace("%", " percent ")
    )
    title = re.sub(r"dBm?|[kMGT]?Hz|\b(mV|mA|pF)\b", lambda unit: f" {unit[0].lower()} ", title)
    title = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", title.lower()))


def meaning(column: Column) -> str | None:
    """The key of `MEANINGS` that the column's title fits."""
    text = words(column.title)
    return next((name for name, pattern in MEANINGS.items() if re.search(pattern, text)), None)


def by_meaning(columns: Sequence[Column]) -> dict[str | None, list[Column]]:
    """The columns under every key of `MEANINGS`, and under None those that fit no key."""
    found: dict[str | None, list[Column]] = {name: [] for name in (*MEANINGS, None)}
    for column in columns:
        found[meaning(column)].append(column)
    if found["phase"] and not found["magnitude"]:  # beside a phase, "S11" is the magnitude
        found["magnitude"], found["value"] = found["value"], []
    return found


def complex_pairs(found: dict[str | None, list[Column]]) -> list[Pair]:
    """The complex numbers of the real and imaginary columns, or of the magnitudes and phases."""
    cartesian = [
        Pair(real_numbers(real) + 1j * real_numbers(imaginary), real.title)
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
    sizes, angles = (np.array([real_numbers(column) for column in side]) for side in zip(*partners, strict=True))
    return [
        Pair(_linear(magnitude, sizes) * np.exp(1j * _radians(phase, angles)), magnitude.title)
        for magnitude, phase in partners
    ]


def real_numbers(column: Column) -> np.ndarray:
    """The column's numbers, which must not be complex."""
    numbers = column.numbers()
    if np.iscomplexobj(numbers):
        raise FormatError(f"{column.name} holds complex numbers, where real ones are expected")
    return numbers


def hertz(column: Column) -> np.ndarray:
    """A column of frequencies."""
    numbers, text = real_numbers(column), words(column.title)
    scale = next((scale for unit, scale in HERTZ_PER_UNIT.items() if unit in text), None)
    if scale is None and numbers.max() < 1e6:
        raise FormatError(f"{column.name} needs a unit in its title, as in 'frequency (GHz)'")
    return numbers * (scale or 1.0)


def frequency_in(title: str) -> float | None:
    """The frequency that a title such as "phase at 5.4 GHz" names, in Hz."""
    match = re.search(r"(\d+(?:[.,]\d+)?)[ _]*([kmgt]?hz)", title.lower())
    return float(match[1].replace(",", ".")) * HERTZ_PER_UNIT[match[2]] if match else None


def _partners(first: list[Column], second: list[Column], what: str) -> list[tuple[Column, Column]]:
    """Pair the columns by what their titles share, such as "on" and "off", or else in their order."""
    if len(first) != len(second):
        titles = ", ".join(repr(column.title) for column in (*first, *second))
        raise FormatError(f"each value needs {what}, but the columns of that kind are {titles}")
    by_subject = {_subject(column): column for column in second}
    if len(by_subject) == len(second) and {_subject(column) for column in first} == by_subject.keys():
        return [(column, by_subject[_subject(column)]) for column in first]
    return list(zip(first, second, strict=True))


def _subject(column: Column) -> str:
    parts = "|".join(MEANINGS[name] for name in ("real", "imaginary", "phase", "magnitude"))
    return " ".join(re.sub(parts, "", words(column.title)).split())


def _linear(column: Column, all_magnitudes: np.ndarray) -> np.ndarray:
    numbers, text = real_numbers(column), words(column.title)
    is_loss = re.search(r"loss|atten|dämpf", text)
    if re.search(r"db\b|decibel|\blog", text):
        return 10 ** ((-np.abs(numbers) if is_loss else numbers) / 20)
    if re.search(r"\b(\w*lin(ear)?|linmag|percent)\b", text) and not is_loss and (numbers >= 0).all():
        amplitudes = numbers / 100 if "percent" in text else numbers
        return np.sqrt(amplitudes) if "power" in text else amplitudes
    if not re.search(r"lin|percent", text):
        if is_loss or (all_magnitudes <= 0).all():
            return 10 ** (-np.abs(numbers) / 20)
        if column.title and (all_magnitudes >= 0).all() and all_magnitudes.max() <= PASSIVE and "gain" not in text:
            return numbers
    raise FormatError(f"{column.name} may be in dB or linear; title it 'magnitude (dB)' or 'magnitude (linear)'")


def _radians(column: Column, all_phases: np.ndarray) -> np.ndarray:
    text = words(column.title)
    scale = next((scale for unit, scale in RADIANS_PER_UNIT.items() if re.search(unit, text)), None)
    if scale is None and 0 < np.abs(all_phases).max() <= 2 * math.pi + 0.02:
        raise FormatError(
            f"the phases in {column.name} all lie within 2 pi, so they may be degrees or radians; "
            "title it 'phase (deg)' or 'phase (rad)'"
        )
    return real_numbers(column) * (scale or math.pi / 180)
