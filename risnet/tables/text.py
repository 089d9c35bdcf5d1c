"""The characters and numbers of a text file, as MATLAB, NumPy, pandas, an instrument or a spreadsheet writes them."""

import codecs
import re
from functools import lru_cache

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
UNITS = r"dBm?|°|deg(?:rees?)?|rad(?:ians?)?|[kMG]?Hz|m?V|%|[mnuμ]m|[pf]F"
WITH_UNIT = re.compile(rf"(.*[\d.]) *({UNITS})", re.IGNORECASE)
MISSING_VALUE = re.compile(r"#[A-Z/0]+[!?]|#?n/?a|null|none|-+|\?+", re.IGNORECASE)
MISTYPED_NUMBER = re.compile(r"[(+-]*[.,]?\d(?!.*[^\W\d_]{2})")  # it begins as a number does, and holds no word
DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}|\d\d?/\d\d?/\d\d|\d\d?:\d\d")

_remembered = lru_cache(maxsize=2**14)  # a log's cells are mostly the same few states


def decode(data: bytes) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as Latin-1. All code pages agree on the digits."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("latin-1")


@_remembered
def parse_number(cell: str) -> complex | float | None:
    """The number in a cell, or None. A comma is a decimal mark."""
    text = re.sub(r"(?<=[\d.])\*?[iI]\)?$", "j", cell.replace(" ", "").replace(",", ".").lstrip("'"))
    text = re.sub(r"^\(([\d.]+)\)$|^([\d.]+)-$", r"-\1\2", text)  # a spreadsheet's other ways to write a negative
    text = text.strip("()").replace("+-", "-")
    if "_" in text or text.lower() == "j":  # Python would read these
        return None
    try:
        return complex(text) if text[-1:] in "jJ" else float(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether `parse_number` reads the cell."""
    return parse_number(cell) is not None


@_remembered
def is_value(cell: str) -> bool:
    """Whether the cell is a number, or stands where one was meant to be."""
    if is_number(cell) or MISSING_VALUE.fullmatch(cell) or split_unit(cell)[1]:
        return True
    return bool(MISTYPED_NUMBER.match(cell)) and not DATE_OR_TIME.match(cell)


def is_word(cell: str) -> bool:
    """Whether the cell holds text that was not meant as a number."""
    return bool(cell) and not is_value(cell)


@_remembered
def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "-0.5 dB". Any other cell has the unit ""."""
    match = WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and is_number(match[1]) else (cell, "")


def count_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as the numbers of rows and columns are."""
    return any(cells == [str(i) for i in range(first, first + len(cells))] for first in (0, 1))
