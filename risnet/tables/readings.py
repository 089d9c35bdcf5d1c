"""The readings of a log: which column holds them, and what their title says that they are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from risnet.support.errors import FormatError
from risnet.tables import titles
from risnet.tables.columns import by_meaning, complex_pairs, has_complex_pairs
from risnet.tables.table import Column, listed, named
from risnet.tables.text import MISSING_VALUE, count_up, is_number

SAY_WHICH = "say which with data.feedback=power_db or data.feedback=power"


class Readings(NamedTuple):
    values: np.ndarray  # NaN for a lost frame
    feedback: str | None  # if the titles or the user say which
    roles: dict[str, str]  # what each column was taken for, by its name


def read_readings(columns: list[Column], title: str | None, feedback: str | None) -> Readings:
    """From the columns that hold no patterns. `title` and `feedback` are what the user has said, if anything."""
    numeric = [column for column in columns if any(map(is_number, column.cells)) and not count_up(column.cells)]
    found = by_meaning([x for x in numeric if x.varies or titles.meaning(x.title) != "phase"])  # else a fixed angle
    if title is None and feedback not in ("power", "power_db") and has_complex_pairs(found):
        parts = [column for part in titles.PARTS for column in found[part]]
        lost = np.any([_lost(column) for column in parts], 0)
        pairs = complex_pairs(by_meaning([_filled(column, lost) for column in parts]))
        if len(pairs) == 1:
            return Readings(np.where(lost, np.nan, pairs[0].values), feedback or "gain", pairs[0].roles)

    strengths = [*found["magnitude"], *found["power"], *found["level"], *found["value"]]
    # Beside a received power, an attenuation is the setting of an instrument.
    strengths = [column for column in strengths if "atten" not in titles.words(column.title)] or strengths
    candidates = [named(columns, title)] if title is not None else strengths or found[None]
    if not columns:
        raise FormatError("the log has patterns, but no column of readings")
    if len(candidates) != 1:
        among = listed(candidates or columns)
        raise FormatError(f"the reading must be one of the columns {among}; name it with data.measured=")
    (column,) = candidates
    lost = _lost(column)
    return as_readings(column.title, column.name, np.where(lost, np.nan, _filled(column, lost).numbers()), feedback)


def _lost(column: Column) -> np.ndarray:
    return np.array([not cell or bool(MISSING_VALUE.fullmatch(cell)) or cell.lower() == "nan" for cell in column.cells])


def _filled(column: Column, lost: np.ndarray) -> Column:
    """With another row's number in the rows that are lost."""
    spare = column.cells[int(lost.argmin())]
    return replace(column, cells=[spare if gap else cell for gap, cell in zip(lost, column.cells, strict=True)])


def as_readings(title: str, name: str, values: np.ndarray, feedback: str | None) -> Readings:
    """Numbers under a `title`, or in a variable of that name, as gains, powers or powers in dB."""
    if np.iscomplexobj(values):
        return Readings(values, feedback or "gain", {name: "complex gains"})
    scale, known = titles.scale_of(title), values[np.isfinite(values)]
    if scale.decibels and feedback not in (None, "power_db"):
        raise FormatError(f"data.feedback={feedback}, but the title of {name} says that the readings are in dB")
    if scale.decibels is False and feedback == "power_db":
        raise FormatError(f"data.feedback=power_db, but the title of {name} says that the readings are linear")
    is_strength = scale.is_power is not None or scale.is_loss or scale.decibels is not None
    if feedback in ("gain", "unlocked") or not (is_strength or feedback):
        return Readings(values, feedback, {name: "the readings"})

    is_open = scale.decibels is None and feedback is None
    if scale.decibels or feedback == "power_db" or (is_open and (scale.is_loss or (known < 0).all())):
        if scale.is_loss and (known > 0).any():  # a loss that is negative throughout is a gain with another name
            return Readings(-values, "power_db", {name: "a loss in dB, of which less is better"})
        return Readings(values, "power_db", {name: "a power in dB"})
    if scale.is_loss:
        raise FormatError(f"{name} is a loss that is not in dB; give it in dB, or give the power that is received")
    if (known < 0).any():
        raise FormatError(f"{name} has {known.min():g}, but a power cannot be negative. If it is in dB, {SAY_WHICH}")
    if scale.is_power is False:
        return Readings(values.astype(float) ** 2, "power", {name: "a linear amplitude"})
    return Readings(values, "power", {name: "a linear power"})
