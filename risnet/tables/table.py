"""Find the table in a text file: its delimiter, its titles and its rows.

A line with a value in a column of numbers is a row of the table, whatever else it holds. So a bad value is an error
that names its line, and is never a reason to pass over that line.
"""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from risnet.support.errors import FormatError
from risnet.tables.text import UNITS, count_up, decode, is_number, is_value, is_word, parse_number, split_unit
from risnet.tables.titles import words

COMMENT = re.compile(r' *"?([%!]|#(?![A-Z/0]+[!?]|N/A))')  # but not a spreadsheet's error, such as #DIV/0!
ONLY_A_UNIT = re.compile(rf"[(\[].*[)\]]|{UNITS}|lin(ear)?", re.IGNORECASE)
NOTES = re.compile(r"note|comment|remark|descri|bemerk|kommentar|notiz", re.IGNORECASE)
QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|"")*"(?=[,;\t\r]|$)', re.MULTILINE)
DASHES = re.compile("[\N{HYPHEN}-\N{HORIZONTAL BAR}\N{MINUS SIGN}]")  # word processors put these for a minus sign
LONGEST_CELL = 10_000
SUMMARY = re.compile(r"(grand )?(total|sum|summe|mean|average|mittelwert):?", re.IGNORECASE)


class Line(NamedTuple):
    number: int
    cells: list[str]
    is_comment: bool

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


@dataclass(frozen=True)
class Column:
    """One column of a table. A unit that all its cells carry has been moved into its title."""

    title: str
    cells: list[str]
    place: int  # from 0
    lines: list[int]  # each cell's line in the file

    @property
    def name(self) -> str:
        """How a message refers to it."""
        return f"the column '{self.title}'" if self.title else f"column {self.place + 1}"

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, as opposed to names or notes."""
        if NOTES.match(self.title):
            return False
        return any(map(is_number, self.cells)) or all(map(is_value, self.cells))

    @property
    def varies(self) -> bool:
        """Whether its rows differ."""
        return len(set(self.cells)) > 1

    def numbers(self) -> np.ndarray:
        """The cells as numbers, which are complex if any of them is."""
        numbers = [parse_number(cell) for cell in self.cells]
        for line, cell, number in zip(self.lines, self.cells, numbers, strict=True):
            if number is None or np.isnan(number):
                advice = ". If that line is a title or a note, begin it with #" * (
                    line in self.lines[:1] + self.lines[-1:]
                )
                raise FormatError(
                    f"line {line}, column {self.place + 1}: {cell!r} is not a number such as 0.5 or 1+2i{advice}"
                )
        return np.array(numbers)


class Table(NamedTuple):
    columns: list[Column]  # those that are not empty
    ambiguity: str | None  # set if the first row might be either titles or data


def read_table(data: bytes, first_line: int = 1) -> Table:
    """The one table that a file holds, among any captions, comments and empty rows."""
    text = DASHES.sub("-", unicodedata.normalize("NFKC", decode(data))).rstrip("\x1a\0")
    text = QUOTED_CELL.sub(lambda cell: " ".join(cell[0].splitlines()), text)  # a note may have several lines
    texts = {number: line for number, line in enumerate(text.splitlines(), first_line) if line.strip(' \t,;"')}
    for number, line in texts.items():
        if len(line) > LONGEST_CELL and max(map(len, re.split(r"[,;\t]|(?<=\d) ", line))) > LONGEST_CELL:
            raise FormatError(f"line {number} has a cell of more than {LONGEST_CELL:,} characters")
    delimiter = _delimiter([line for line in texts.values() if not COMMENT.match(line)])
    lines = [Line(number, _cells(line, delimiter), bool(COMMENT.match(line))) for number, line in texts.items()]
    rows, ambiguity = _rows(lines)

    numbers = [row.number for row in rows]
    titles = _titles([line for line in lines if line.number < rows[0].number], rows, delimiter == " ")
    columns = [_column(titles.cell(place), cells, place, numbers) for place, cells in enumerate(_by_column(rows))]
    if empty := [column.name for column in columns if column.title.isdigit() and not any(column.cells)]:
        raise FormatError(f"{empty[0]} has no values")
    columns = [column for column in columns if any(column.cells)]
    _refuse_mixed_decimal_marks(
        [cell for column in columns if column.is_numeric for cell in dict.fromkeys(column.cells)]
    )
    return Table(columns, ambiguity)


def named(columns: list[Column], title: str) -> Column:
    """The one column that has this title, or whose title begins with its words."""
    found = [column for column in columns if column.title == title]
    found = found or [column for column in columns if words(column.title).startswith(words(title))]
    if len(found) != 1:
        raise FormatError(f"{title!r} must name one of the columns {listed(columns)}")
    return found[0]


def listed(columns: list[Column]) -> str:
    """The columns' titles, for a message."""
    return ", ".join(repr(column.title or column.place + 1) for column in columns[:12]) + ", ..." * (len(columns) > 12)


def _delimiter(lines: list[str]) -> str:
    """The mark that splits the lines into the most numbers. Where it is not the comma, commas are decimal."""
    sample = [line for line in lines if re.search(r"\d", line)][-50:]
    sample = sample[-max(3, 20_000 // max(map(len, sample), default=1)) :]  # a few long lines tell as much

    def numbers_found(mark: str) -> int:
        return sum(is_number(split_unit(cell)[0]) for line in sample for cell in _cells(line, mark))

    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in sample]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in unquoted) >= len(sample) and numbers_found(mark) * 2 >= numbers_found(","):
            return mark
    if not any("," in line for line in unquoted) or all(re.fullmatch(r"(\S+,\d\S* +)+\S+,\d\S*", x) for x in unquoted):
        return " "
    return max(", ", key=numbers_found)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"(?<=[\d.]) +([+-]) +(?=[\d.])", r"\1", line.strip())  # MATLAB shows 1 + 2i
        line = re.sub(rf"(?<=[\d.]) ({UNITS})(?= |$)", r"\1", line)
        line = re.sub(r"(?<=\d) +[#!%] .*", "", line)
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # it is too long for one cell, so this is not its delimiter
        return [line[:LONGEST_CELL]]
    if (remark := re.fullmatch(r"(.+?) +[#!%].*\w.*", cells[-1])) and is_number(remark[1]):
        cells[-1] = remark[1]
    return cells


def _rows(lines: list[Line]) -> tuple[list[Line], str | None]:
    """The rows of data, and a warning if the first of them might be titles."""
    plain = [line for line in lines if not line.is_comment]
    with_numbers = [line for line in plain if any(is_number(split_unit(cell)[0]) for cell in line.cells)]
    if not with_numbers:
        raise FormatError("the file holds no table of numbers")
    headings = [line for line in plain if line.number < with_numbers[-1].number and not any(map(is_value, line.cells))]
    start = headings[-1].number if headings else 0
    numeric = _numeric_places([line for line in with_numbers if line.number > start])

    for line in with_numbers:
        if line.number < start and _looks_like_data(line, numeric):
            between = next(heading for heading in headings if heading.number > line.number)
            text = " ".join(between.cells)
            raise FormatError(f"line {between.number} has no numbers, but stands between rows that do: {text!r}")
    for line in lines:
        if (
            line.is_comment
            and 0 not in numeric
            and line.number > start
            and all(is_number(line.cell(i)) for i in numeric)
        ):
            raise FormatError(f"line {line.number} may be a comment or a row; remove the line, or its first sign")

    rows = [line for line in plain if line.number > start]
    while len(rows) > 1 and _is_text(rows[-1], numeric) and not _has_lost_its_values(rows[-1], rows[:-1], numeric):
        del rows[-1]
    while len(rows) > 1 and _is_text(rows[0], numeric) and not (headings and _is_numbered_row(rows[0], numeric)):
        del rows[0]
    if any(SUMMARY.fullmatch(cell) for cell in rows[-1].cells[:1]):
        raise FormatError(f"line {rows[-1].number} seems to sum up the table; remove it, or begin it with #")
    titled = headings and len(numeric) > 1 and all(headings[-1].cell(place) for place in numeric)
    return (rows, None) if titled else _without_numbered_titles(rows, numeric)


def _by_column(rows: list[Line]) -> Iterator[tuple[str, ...]]:
    return zip_longest(*(row.cells for row in rows), fillvalue="")


def _numeric_places(rows: list[Line]) -> list[int]:
    """The columns in which at least half of the rows have a value."""
    counts = [sum(map(is_value, cells)) for cells in _by_column(rows)]
    places = range(len(counts))
    return [place for place in places if 2 * counts[place] >= len(rows) or counts[place] == max(counts)]


def _looks_like_data(line: Line, numeric: list[int]) -> bool:
    """Above the titles, a name with one number is a setting of the instrument."""
    numbers = sum(is_number(line.cell(place)) for place in numeric)
    return numbers >= max(2, len(numeric) - 1) or (numbers > 0 and not is_word(line.cells[0]))


def _is_text(line: Line, numeric: list[int]) -> bool:
    """Whether a line at either end of the table is a caption, titles or a note."""
    cells = [line.cell(place) for place in numeric]
    numbers, texts = sum(map(is_number, cells)), sum(map(is_word, cells))
    return not any(map(is_value, cells)) or (texts > numbers and texts >= min(2, len(cells) - 1))


def _is_numbered_row(line: Line, numeric: list[int]) -> bool:
    """Whether the line fills the columns of numbers, and has one where a row would, as "2,OVLD,OVLD" does."""
    has_a_number = is_number(line.cell(0)) or (len(numeric) > 2 and any(is_number(line.cell(x)) for x in numeric))
    return has_a_number and all(line.cell(place) for place in numeric)


def _has_lost_its_values(line: Line, above: list[Line], numeric: list[int]) -> bool:
    """Whether a last line that reads as text is a row all the same. A note such as "END" does not fit the columns."""
    names = [row.cell(0) for row in above]
    is_named = 0 not in numeric and all(names) and 0 < len(line.cell(0)) <= max(map(len, names)) + 3
    is_as_wide = len(line.cells) > max(numeric) and line.cell(0).upper() != "END"
    return _is_numbered_row(line, numeric) or (is_named and is_as_wide)


def _without_numbered_titles(rows: list[Line], numeric: list[int]) -> tuple[list[Line], str | None]:
    """pandas titles the columns 0, 1, 2. Such a row is told from data by the fractions below it."""
    first, *others = rows
    corner = not is_number(first.cell(numeric[0]))  # it stands above the numbers of the rows
    places = numeric[corner:]
    ambiguity = f"line {first.number} is read as data, but may be the columns' numbers; if so, remove it"
    if not others or not places or not count_up([first.cell(place) for place in places]):
        counts = len(places) > 2 and [parse_number(first.cell(place)) for place in places] == list(range(len(places)))
        return rows, ambiguity if counts else None
    if corner and count_up([row.cell(numeric[0]) for row in others]) and (len(places) > 1 or not first.cell(0)):
        return others, None
    below = [row.cell(place) for row in others for place in places]
    fractions = sum(not re.fullmatch(r"[+-]?\d+", cell) for cell in below) / len(below)
    spelled_out = any(re.search(r"\d\.0$", cell) for cell in below)  # a row of data would be 0.0, 1.0
    enough = fractions > 0.5 if len(places) > 2 else fractions == 1 and (len(places) == 2 or spelled_out)
    if enough and not corner:
        typed = len(places) == 2 and not spelled_out and not any(re.search(r"\.\d{3}|[ij]", cell) for cell in below)
        return (
            others,
            f"line {first.number} is read as the columns' numbers; if it is data, add titles" if typed else None,
        )
    return rows, ambiguity if len(places) > 1 or first.cell(places[0]) == "0" else None


def _titles(above: list[Line], rows: list[Line], spaced: bool) -> Line:
    """The nearest line above the rows that names their columns. A line of units below it is joined to it."""
    filled = sum(map(is_value, rows[0].cells))
    width = max(len(row.cells) for row in rows)
    units = Line(0, [], False)
    for line in reversed(above):
        cells = [line.cells[0].lstrip("#%! "), *line.cells[1:]]
        if spaced or (line.is_comment and len(cells) == 1 < width):
            cells = _join_units(cells if spaced else cells[0].split(), width)
        given = [cell for cell in cells if cell.strip("-=_ ")]
        if len(given) < min(filled, 2) - (cells[:1] == [""]) or not given or (spaced and len(cells) > width):
            continue
        if not units.cells and all(ONLY_A_UNIT.fullmatch(cell) for cell in given):
            units = Line(line.number, cells, False)
            continue
        return Line(line.number, [f"{cell} {units.cell(i)}".strip() for i, cell in enumerate(cells)], False)
    return units


def _join_units(parts: list[str], width: int) -> list[str]:
    """Where spaces part the columns, they also part a title from its unit."""
    titles: list[str] = []
    parts = [word for word in parts if word]
    for word in parts:
        if titles and len(parts) > width and ONLY_A_UNIT.fullmatch(word):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    return titles


def _column(title: str, cells: Sequence[str], place: int, lines: list[int]) -> Column:
    unit = split_unit(cells[0])[1]
    if unit and all(split_unit(cell)[1] == unit for cell in cells):
        title, cells = f"{title} ({unit})".strip(), [split_unit(cell)[0] for cell in cells]
    return Column(title, list(cells), place, lines)


def _refuse_mixed_decimal_marks(cells: list[str]) -> None:
    comma, point = (next((cell for cell in cells if mark in cell and is_number(cell)), None) for mark in ",.")
    if comma and point:
        raise FormatError(f"{comma!r} and {point!r} mix decimal marks; save it with one, and no thousands separator")
