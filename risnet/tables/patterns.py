"""The patterns of a log: hex digits or states in one cell, or a column for each element."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable

import numpy as np

from risnet.support.errors import FormatError
from risnet.tables.table import Column, listed, named
from risnet.tables.text import count_up
from risnet.tables.titles import meaning

PREFIXED = r"[!#]?0[xXbB]\w+"
BARE = r"(?=[0-9a-fA-F]*[a-fA-F])(?:(?=[a-fA-F]*\d)[0-9a-fA-F]{4,}|[a-fA-F]{8,})"
BOARDS = rf"(?:{PREFIXED}|{BARE})(?: +(?:{PREFIXED}|{BARE}))*"  # several boards' patterns may share a cell
SWITCHES = {"false": 0, "off": 0, "low": 0, "falsch": 0, "true": 1, "on": 1, "high": 1, "wahr": 1}
STATE = re.compile(rf"(?:\+?(?:0|[1-9]\d{{0,2}})|-1)(?:[.,]0*)?|{'|'.join(SWITCHES)}", re.IGNORECASE)
WHOLE_PATTERN = re.compile(rf"{BOARDS}|[01]{{4,}}")
TITLES = ("pattern", "state", "code")  # the meanings that a column of patterns may have
NAME_THEM = "name them with data.patterns=TITLE, or data.patterns=FIRST:LAST for several columns"


def pattern_columns(columns: list[Column], title: str | None) -> list[Column]:
    """One column that holds whole patterns, or else one column for each element or board."""
    if title is not None:
        return _named_columns(columns, title)
    titled = [column for column in columns if meaning(column.title) in TITLES]
    whole = [column for column in columns if _mostly(column, lambda x: WHOLE_PATTERN.fullmatch(x) or _is_list(x, 4))]
    whole = [column for column in whole if meaning(column.title) in TITLES] or whole
    if len(whole) > 1:
        raise FormatError(f"the columns {listed(whole)} all look like patterns; {NAME_THEM}")
    short = [column for column in titled if _mostly(column, re.compile(r"[0-9a-fA-F]{2,}").fullmatch)]
    found = whole or _element_columns(columns) or [column for column in short if not count_up(column.cells)][:1]
    if not found:
        raise FormatError(f"none of the columns {listed(columns)} holds patterns, as hex digits or as states")
    return found


def _named_columns(columns: list[Column], title: str) -> list[Column]:
    first, colon, last = title.partition(":")
    if not colon or any(column.title == title for column in columns):
        return [named(columns, title)]
    start, end = (columns.index(named(columns, name.strip())) for name in (first, last))
    return columns[start : end + 1] if start <= end else columns[end : start + 1][::-1]


def _mostly(column: Column, fits: Callable[[str], object]) -> bool:
    return 2 * sum(count for cell, count in Counter(column.cells).items() if fits(cell)) > len(column.cells)


def _is_list(cell: str, shortest: int) -> bool:
    parts = _listed_states(cell)
    return len(parts) >= shortest and all(map(STATE.fullmatch, set(parts) - {"..."}))


def _listed_states(cell: str) -> list[str]:
    return re.findall(r"[^\s,;\[\](){}']+", cell)


def _element_columns(columns: list[Column]) -> list[Column]:
    """Columns of states whose titles differ only in a number, as e0 to e127 do, or make a grid, as A1 to D4 do."""
    families = defaultdict(list)
    for column in columns:
        if _mostly(column, STATE.fullmatch) and not count_up(column.cells):
            families[re.sub(r"\d+", "#", column.title)].append(column)
    large = {name: family for name, family in families.items() if len(family) > 1}
    found = sorted((column for family in large.values() for column in family), key=lambda column: column.place)
    if len(large) > 1:
        kinds = {(re.sub(r"(?<![A-Za-z])[A-Za-z](?![A-Za-z])", "", name), len(x)) for name, x in large.items()}
        if len(kinds) > 1:  # the rows of a grid are equally long, and differ in one letter
            firsts = [family[0] for family in large.values()]
            raise FormatError(f"the columns {listed(firsts)} each begin a run that looks like states; {NAME_THEM}")
        return found
    numbers = [[int(number) for number in re.findall(r"\d+", column.title)] for column in found]
    if not found or len(numbers[0]) != 1:
        return found
    in_order = sorted(number for (number,) in numbers)
    if in_order != list(range(in_order[0], in_order[0] + len(found))):
        missing = next(number for number in range(in_order[0], in_order[-1] + 2) if number not in in_order)
        raise FormatError(f"the columns {listed(found)} must list each element once, but no states are under {missing}")
    return [found[place] for place in np.argsort(np.ravel(numbers))]  # a program may have sorted e10 before e2


def read_patterns(columns: list[Column], state_count: int) -> tuple[np.ndarray, str]:
    """`[F, N]` states, or `[F]` strings of hex digits; and what they were taken for."""
    first, rows = columns[0], list(zip(*(column.cells for column in columns), strict=True))
    if len(columns) > 1 and _mostly(first, STATE.fullmatch):
        return _states(first, [list(row) for row in rows], state_count)
    cells = Column(first.title, [" ".join(row) for row in rows], first.place, first.lines)  # the first board first
    if _mostly(cells, re.compile(r"(0[bB][01_]+ *)+").fullmatch):
        return _states(first, [list(re.sub(r"0[bB]|[_ ]", "", cell)) for cell in cells.cells], state_count)
    if _mostly(cells, lambda cell: _is_list(cell, shortest=2)):
        return _states(first, [_listed_states(cell) for cell in cells.cells], state_count)
    highest = min(state_count, 9)  # the labels may count from 1
    if not any(re.search(r"[a-fA-FxX]", cell) for cell in cells.cells):
        if not _mostly(cells, re.compile(rf"[0-{highest} ]+").fullmatch):
            raise FormatError(
                f"{first.name} holds digits that are no states, so they may be decimal or hex; write them as 0x..."
            )
        return _states(first, [list(cell.replace(" ", "")) for cell in cells.cells], state_count)
    digits = [re.sub(r"(^| +)([!#]?0[xX])?", "", cell) for cell in cells.cells]
    _check_rows(first, [list(text) for text in digits], re.compile(r"[0-9a-fA-F]"), "hex digit")
    return np.array(digits), "patterns in hex digits"


def _states(column: Column, rows: list[list[str]], state_count: int) -> tuple[np.ndarray, str]:
    _check_rows(column, rows, STATE, "state")
    numbers = {
        cell: SWITCHES[cell.lower()] if cell.isalpha() else int(float(cell.replace(",", ".")))
        for cell in set().union(*rows)
    }
    states = np.array([[numbers[cell] for cell in row] for row in rows])
    if -1 not in numbers.values():
        return states, "patterns of states" + ", with true or on as state 1" * any(map(str.isalpha, numbers))
    if not set(numbers.values()) <= {1, -1} or state_count != 2:
        line = column.lines[int((states == -1).any(1).argmax())]
        raise FormatError(f"line {line}: the pattern has '-1', which is no state, unless all are +1 or -1 on one bit")
    return (1 - states) // 2, "patterns of states, with +1 as state 0 and -1 as state 1"


def _check_rows(column: Column, rows: list[list[str]], valid: re.Pattern[str], what: str) -> None:
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    wrong = {part for part in set().union(*rows) if not valid.fullmatch(part)}
    for line, row in zip(column.lines, rows, strict=True):
        if wrong and (part := next((part for part in row if part in wrong), None)) is not None:
            advice = "; NumPy has left out its middle, so write it as a list" * (part == "...")
            raise FormatError(f"line {line}: the pattern has {part!r}, which is no {what}{advice}")
        if len(row) != usual:
            raise FormatError(
                f"line {line}: the pattern has {len(row)} {what}s, but the others have {usual}; "
                "it may be cut short, or have lost its leading zeros"
            )
