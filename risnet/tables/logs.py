"""A testbed's log of one link: a row for each frame, with its pattern and its reading among any other columns."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from risnet.support.errors import FormatError, warn
from risnet.support.limits import check_bytes
from risnet.tables.columns import by_meaning, complex_pairs, words
from risnet.tables.table import Column, read_table
from risnet.tables.text import MISSING_VALUE, count_up, decode, is_number

PREFIXED = r"!?0[xX]\w+"
BARE = r"(?=[0-9a-fA-F]*[a-fA-F])(?:(?=[a-fA-F]*\d)[0-9a-fA-F]{4,}|[a-fA-F]{8,})"
LIST = r"(?<![^,;\t\n])\d+(?: \d+){7,}(?=[,;\t])|(?<=[,;\t])\d+(?: \d+){7,}(?=\r?\n|\Z)"  # of states, in one cell
PATTERN = re.compile(rf"(?<![\w.:+-])(?:{PREFIXED}|{BARE})(?![\w.:+-])|{LIST}")
STAND_IN = 7_700_000_000_000_000  # plus a count: while the table is found, such a number stands for each pattern
PATTERN_TITLE = re.compile(r"pattern|config|hex|states?\b|muster")
READING_TITLE = re.compile(
    r"\b(rss\w*|rsrp|snr|power|pwr|level|signal|s 21|dbm?|m?w|mag\w*|amp\w*|abs|pegel|leistung)\b"
)
SETTING_TITLE = re.compile(r"\b(tx|transmit\w*|noise|floor|temp\w*|atten\w*|gain setting)\b")


class Log(NamedTuple):
    patterns: np.ndarray  # [F, N] states; or [F] strings of hex digits, all of one length
    readings: np.ndarray  # [F]; NaN for a lost frame
    feedback: str | None  # if the titles say which
    lines: list[int]


def read_log(path: Path, patterns: str | None, measured: str | None) -> Log:
    """`patterns` and `measured` are the titles of those columns, if the user has named them."""
    check_bytes("the file", path.stat().st_size)
    texts: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        texts[key := str(STAND_IN + len(texts))] = match[0]
        return key

    table = read_table(PATTERN.sub(stand_in, decode(path.read_bytes())).encode())
    columns = [replace(column, cells=[texts.get(cell, cell) for cell in column.cells]) for column in table.columns]
    holding = _pattern_columns(columns, patterns, measured)
    readings, feedback = _readings([column for column in columns if column not in holding], measured)
    if lost := [line for line, reading in zip(holding[0].lines, readings, strict=True) if not np.isfinite(reading)]:
        warn(f"{path.name}: {len(lost)} rows have no reading, and count as lost frames; the first is line {lost[0]}")
    return Log(_patterns(holding), readings, feedback, holding[0].lines)


def _named(columns: list[Column], title: str) -> Column:
    found = [column for column in columns if column.title == title]
    found = found or [column for column in columns if words(column.title).startswith(words(title))]
    if len(found) != 1:
        raise FormatError(f"{title!r} must name one of the columns {_titles(columns)}")
    return found[0]


def _titles(columns: list[Column]) -> str:
    return ", ".join(repr(column.title or column.place + 1) for column in columns[:12]) + ", ..." * (len(columns) > 12)


def _pattern_columns(columns: list[Column], title: str | None, measured: str | None) -> list[Column]:
    """One column that holds whole patterns, or else one column for each element."""
    if title is not None:
        return [_named(columns, title)]

    def mostly(column: Column, pattern: str) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in column.cells) > len(column.cells)

    whole = [c for c in columns if mostly(c, rf"{PREFIXED}|{BARE}|[01]{{4,}}|\[?\d+([ ,;]+\d+){{3,}}\]?")]
    titled = [column for column in whole if PATTERN_TITLE.search(column.title.lower())]
    if len(titled or whole) > 1:
        raise FormatError(f"the columns {_titles(whole)} all look like patterns; name one with data.patterns=")
    if whole:
        return titled or whole
    names = Counter(re.sub(r"\d+", "", column.title) for column in columns if mostly(column, r"\d{1,4}"))
    family = names.most_common(1)[0][0] if names else None
    each = [
        c for c in columns if re.sub(r"\d+", "", c.title) == family and mostly(c, r"\d{1,4}") and not count_up(c.cells)
    ]
    if len(each) < 2:
        raise FormatError(f"none of the columns {_titles(columns)} holds patterns, as hex digits or as states")
    return each


def _patterns(columns: list[Column]) -> np.ndarray:
    first = columns[0]
    if len(columns) > 1:
        rows = [list(cells) for cells in zip(*(column.cells for column in columns), strict=True)]
    elif 2 * sum(bool(re.fullmatch(r"[01]+", cell)) for cell in first.cells) > len(first.cells):
        rows = [list(cell) for cell in first.cells]
    elif 2 * sum(bool(re.search(r"\d[ ,;]+\d", cell)) for cell in first.cells) > len(first.cells):
        rows = [re.split(r"[ ,;]+", cell.strip("[] ")) for cell in first.cells]
    else:
        digits = [re.sub(r"^!?0[xX]", "", cell) for cell in first.cells]
        _check_rows(first, [list(text) for text in digits], r"[0-9a-fA-F]", "hex digit")
        return np.array(digits)
    _check_rows(first, rows, r"\d{1,9}", "state")
    return np.array(rows).astype(int)


def _check_rows(column: Column, rows: list[list[str]], valid: str, what: str) -> None:
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    for line, row in zip(column.lines, rows, strict=True):
        if wrong := [part for part in row if not re.fullmatch(valid, part)]:
            raise FormatError(f"line {line}: the pattern has {wrong[0]!r}, which is no {what}")
        if len(row) != usual:
            raise FormatError(
                f"line {line}: the pattern has {len(row)} {what}s, but the others have {usual}; "
                "it may be cut short, or have lost its leading zeros"
            )


def _readings(columns: list[Column], title: str | None) -> tuple[np.ndarray, str | None]:
    numeric = [column for column in columns if any(map(is_number, column.cells)) and not count_up(column.cells)]
    found = by_meaning(numeric)
    if title is None and ((found["real"] and found["imaginary"]) or (found["magnitude"] and found["phase"])):
        pairs = complex_pairs(found)
        if len(pairs) == 1:
            return pairs[0].values, "gain"
    titled = [c for c in numeric if READING_TITLE.search(words(c.title)) and not SETTING_TITLE.search(words(c.title))]
    candidates = [_named(columns, title)] if title is not None else titled or numeric
    if len(candidates) != 1:
        raise FormatError(f"the reading must be one of the columns {_titles(columns)}; name it with data.measured=")
    (column,) = candidates
    lost = [not cell or bool(MISSING_VALUE.fullmatch(cell)) or cell.lower() == "nan" for cell in column.cells]
    values = replace(
        column, cells=["0" if gap else cell for gap, cell in zip(lost, column.cells, strict=True)]
    ).numbers()
    values, feedback = np.where(lost, np.nan, values), feedback_in(column.title)
    if np.iscomplexobj(values):
        return values, "gain"
    if feedback is None and re.search(r"\b(mag|amp|abs)", words(column.title)):
        return values**2, "power"
    if feedback == "power" and (negative := np.flatnonzero(values < 0)).size:
        raise FormatError(
            f"line {column.lines[negative[0]]}: a power cannot be negative; if it is in dB, say so in its title"
        )
    return values, feedback


def feedback_in(title: str) -> str | None:
    """The feedback that the title of a column, or the name of a variable, implies."""
    text = words(title)
    if re.search(r"dbm?\b", text) or (re.search(r"\b(rssi|rsrp)\b", text) and not re.search(r"\b(m?w|lin\w*)\b", text)):
        return "power_db"
    return "power" if re.search(r"\b(m?w|watts?|power|pwr)\b", text) else None
