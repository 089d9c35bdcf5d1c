"""A table of numbers in a text file, as MATLAB, NumPy, pandas or a spreadsheet saves it."""

import codecs
import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from risnet.channels.files.variables import FormatError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
COMMENT = re.compile(r' *"?([%!]|#(?![A-Z/0]+[!?]|N/A))')  # but not a spreadsheet's error, such as #DIV/0!
NUMBER_LIKE = re.compile(r"[(+-]*[.,]?\d")

Line = tuple[int, list[str]]  # its number, and its cells


class Table(NamedTuple):
    numbers: np.ndarray  # [rows, columns]; complex if any cell is
    header: list[str]  # a title for each column, or "" for none


def decode(data: bytes) -> str:
    """By the byte-order mark, else as UTF-8, else as Latin-1: all code pages agree on the digits."""
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("latin-1")


def read_table(data: bytes) -> Table:
    """The numbers, without titles, empty rows and columns, and the rows' labels. Anything else is an error."""
    text = unicodedata.normalize("NFKC", decode(data)).replace("\N{MINUS SIGN}", "-").rstrip("\x1a\0")
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;"')]
    plain = [line for _, line in lines if not COMMENT.match(line) and re.search(r"\d", line)]
    # A line of data shows the delimiter. Where it is not the comma, commas are decimal.
    sample = re.sub(r'"[^"]*"', "", plain[len(plain) // 2]) if plain else ""
    errors = []
    for delimiter in [*(mark for mark in ";\t|," if mark in sample.strip()), " "]:
        try:
            return _table([(number, _cells(line, delimiter)) for number, line in lines])
        except FormatError as error:
            errors.append(error)
    raise errors[0]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"(?<=[\d.]) +([+-]) +(?=[\d.])", r"\1", line.strip())  # MATLAB shows 1 + 2i
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _number(cell: str) -> complex | float | None:
    text = re.sub(r"(?<=[\d.])\*?[iI]\)?$", "j", cell.replace(" ", "").replace(",", ".").lstrip("'"))
    text = re.sub(r"^\(([\d.]+)\)$|^([\d.]+)-$", r"-\1\2", text)  # a spreadsheet's other ways to write a negative
    text = text.strip("()").replace("+-", "-")
    try:
        return None if "_" in text or text.lower() == "j" else complex(text) if text[-1:] in "jJ" else float(text)
    except ValueError:
        return None


def _is_value(cell: str) -> bool:
    """A number, or what was meant as one."""
    return _number(cell) is not None or bool(NUMBER_LIKE.match(cell))


def _table(lines: list[Line]) -> Table:
    def has_data(cells: list[str]) -> bool:
        return not COMMENT.match("".join(cells)) and any(map(_is_value, cells))

    rows = [line for line in lines if has_data(line[1])]
    if not rows:
        raise FormatError("the file holds no table of numbers")
    while len(rows) > 1 and _is_title(rows[0][1], rows[-1][1]):
        del rows[0]
    titles = next((cells for number, cells in reversed(lines) if number < rows[0][0]), [])
    for number, cells in lines:
        if rows[0][0] < number < rows[-1][0] and not has_data(cells) and not COMMENT.match("".join(cells)):
            raise FormatError(f"line {number} has no numbers, but stands between rows that do: {' '.join(cells)!r}")

    width = max(len(cells) for _, cells in rows)
    grid = [cells + [""] * (width - len(cells)) for _, cells in rows]
    titles = [title.lstrip("#%! ") for title in titles] + [""] * width
    columns = [i for i in range(width) if any(_is_value(cells[i]) for cells in grid)]
    if len(columns) > 1 and titles[columns[0]] == "" != titles[columns[1]] and _counts([g[columns[0]] for g in grid]):
        del columns[0]  # pandas numbers the rows
    for (number, _), cells in zip(rows, grid, strict=True):
        for i in columns:
            if _number(cells[i]) is None:
                raise FormatError(f"line {number}, column {i + 1}: {cells[i]!r} is not a number such as 0.5 or 1+2i")
    used = [cells[i] for cells in grid for i in columns]
    if (comma := next((c for c in used if "," in c), None)) and (point := next((c for c in used if "." in c), None)):
        raise FormatError(f"{comma!r} and {point!r} mix decimal marks; save it with one, and no thousands separator")
    return Table(np.array([[_number(cells[i]) for i in columns] for cells in grid]), [titles[i] for i in columns])


def _is_title(cells: list[str], last: list[str]) -> bool:
    """Words with a number among them, or the numbers of the columns above complex values."""
    filled, values = [cell for cell in cells if cell], [_number(cell) for cell in last if cell]
    if _counts(filled) and any(isinstance(value, complex) for value in values):
        return True
    return any(_number(cell) is None for cell in filled) and (len(filled) != len(values))


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(i) for i in range(first, first + len(cells))] for first in (0, 1))
