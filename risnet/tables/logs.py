"""A testbed's log of one link: a row for each frame, with its pattern and its reading among any other columns."""

import re
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from risnet.support.errors import tell, warn
from risnet.support.limits import check_bytes
from risnet.tables.patterns import BARE, BOARDS, PREFIXED, SWITCHES, pattern_columns, read_patterns
from risnet.tables.readings import read_readings
from risnet.tables.table import Column, read_table
from risnet.tables.text import count_up, decode, is_number

# Cells that the search for a table would split, or take for text.
BRACKETED = r"\[\s*(?=[\[\d+'-]|True|False)[-+\w\s.,;'\[]*(?:\][\s,;]*\[[-+\w\s.,;']*)*\]+"
LIST = r"(?<![^,;\t\n])[+-]?\d+(?: [+-]?\d+){7,}(?=[,;\t])|(?<=[,;\t])[+-]?\d+(?: [+-]?\d+){7,}(?=\r?\n|\Z)"
LONG_DIGITS = r"\d{64,}"
SWITCH = rf"(?i:{'|'.join(SWITCHES)})"
WHOLE_CELL = rf"(?<![\w.:+-])(?:{{}}|{LONG_DIGITS}|{SWITCH})(?![\w.:+-])"
STAND_IN = 7_700_000_000_000_000  # plus a count: while the table is found, such a number stands for each of those


class Log(NamedTuple):
    patterns: np.ndarray  # [F, N] states; or [F] strings of hex digits, all of one length
    readings: np.ndarray  # [F]; NaN for a lost frame
    feedback: str | None  # if the titles or the user say which
    lines: list[int]


def read_log(path: Path, patterns: str | None, measured: str | None, feedback: str | None, state_count: int) -> Log:
    """`patterns` and `measured` are the titles of those columns, and `feedback` their kind, if the user has said."""
    check_bytes("the file", path.stat().st_size)
    columns = _columns(unicodedata.normalize("NFKC", decode(path.read_bytes())))
    others = [column for column in columns if column.title != measured]
    holding = pattern_columns(others, patterns)
    places, lines = {column.place for column in holding}, holding[0].lines
    states, role = read_patterns(holding, state_count)
    readings = read_readings([column for column in columns if column.place not in places], measured, feedback)
    if lost := [line for line, reading in zip(lines, readings.values, strict=True) if not np.isfinite(reading)]:
        warn(f"{path.name}: {len(lost)} rows have no reading, and count as lost frames; the first is line {lost[0]}")
    name = holding[0].name + f" to {holding[-1].name}" * (len(holding) > 1)
    tell(path.name, {name: role} | readings.roles)
    return Log(states, readings.values, readings.feedback, lines)


def _columns(text: str) -> list[Column]:
    stand_ins: dict[str, str] = {}
    swallowed = 0  # the line ends inside cells, which are put back after their row, so that lines keep their numbers

    def stand_in(match: re.Match[str]) -> str:
        nonlocal swallowed
        if match[0] == "\n":
            ends, swallowed = "\n" * (1 + swallowed), 0
            return ends
        swallowed += match[0].count("\n")
        return stand_ins.setdefault(match[0], str(STAND_IN + len(stand_ins)))

    titles, rows = _at_the_first_row("\n".join(text.splitlines()))
    # Where spaces part the columns, they cannot also part the boards of one cell.
    digits = BOARDS if re.search(r"[,;\t|]", rows.partition("\n")[0]) else f"{PREFIXED}|{BARE}"
    rows = re.sub(f"\n|{BRACKETED}|{WHOLE_CELL.replace('{}', digits)}|{LIST}", stand_in, rows)
    texts = {number: cell for cell, number in stand_ins.items()}
    columns = read_table((titles + rows).encode()).columns
    return [replace(column, cells=[texts.get(cell, cell) for cell in column.cells]) for column in columns]


def _at_the_first_row(text: str) -> tuple[str, str]:
    """The lines of titles and captions, and the rest. A title such as e100 must not be taken for hex digits."""
    titles, start = [], 0
    for line in re.finditer(r".*\n", text):
        cells = [cell.strip('"') for cell in re.split(r"[\s,;|]+", line[0].strip())]
        numbers = [cell for cell in cells if is_number(cell)]
        has_readings = bool(numbers) and 2 * sum(map(_is_numbered_title, cells)) <= len(cells)
        is_mostly_a_pattern = any(cells) and 2 * sum(map(_is_a_pattern, cells)) >= sum(map(bool, cells))
        if len(numbers) > 3 and count_up(numbers) and len(numbers) < len(cells):  # pandas numbers the columns
            titles.append(re.sub(r"\b(?=\d+\b)", "e", line[0]))
        elif has_readings or is_mostly_a_pattern or re.search(PREFIXED, line[0]):
            break
        else:
            titles.append(line[0])
        start = line.end()
    return "".join(titles), text[start:]


def _is_a_pattern(cell: str) -> bool:
    return bool(re.fullmatch(rf"{BARE}|\[?{SWITCH}\]?", cell)) and not re.fullmatch(r"[A-Fa-f]\d{3}", cell)


def _is_numbered_title(cell: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z]+\d+", cell))
