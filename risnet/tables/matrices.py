"""A text file that holds one array: a hop of a channel, or the groups of a surface's elements."""

from pathlib import Path

import numpy as np

from risnet.support.errors import FormatError, warn
from risnet.support.limits import check_bytes
from risnet.tables.columns import by_meaning, complex_pairs, has_complex_pairs, real_numbers
from risnet.tables.table import Column, read_table
from risnet.tables.text import count_up
from risnet.tables.titles import PARTS, meaning, words


def read_matrix(path: Path) -> np.ndarray:
    """`[rows, columns]`. Columns that are titled as the two parts of a complex number become one."""
    table = read_table(path.read_bytes())
    if table.ambiguity:
        warn(f"{path.name}: {table.ambiguity}")
    columns = _without_row_numbers([column for column in table.columns if column.is_numeric], path)
    found = by_meaning(columns)
    if has_complex_pairs(found):
        for column in columns:
            if not any(column in found[part] for part in PARTS):
                warn(f"{path.name}: {column.name} is no part of a complex number, and is left out")
        return np.stack([pair.values for pair in complex_pairs(found)], -1)
    for column in columns:
        in_decibels = {"db", "dbm"} & set(words(column.title).split()) and "dbm" not in path.stem.lower()
        if in_decibels or meaning(column.title) in ("phase", "greek angle", "frequency"):
            warn(f"{path.name}: {column.name} is read as plain linear values, which its title does not suggest")
    return np.stack([column.numbers() for column in columns], -1)


def _without_row_numbers(columns: list[Column], path: Path) -> list[Column]:
    """A first column that numbers the rows is no data. If it is titled "element", it also orders them."""
    first, *others = columns
    if not others:
        return columns
    if meaning(first.title) == "element" and meaning(others[0].title) != "element":
        order = element_order(first)
        return [Column(c.title, [c.cells[i] for i in order], c.place, [c.lines[i] for i in order]) for c in others]
    if not count_up(first.cells):
        return columns
    if (others[0].title and not first.title) or meaning(first.title) == "index":
        return others
    if len(first.cells) > 2 and not all(cell.lstrip("+-").isdigit() for column in others for cell in column.cells):
        warn(f"{path.name}: {first.name} only counts the rows, and is left out")
        return others
    return columns


def element_order(column: Column) -> np.ndarray:
    """The order of the rows by a column that lists each element once."""
    numbers = real_numbers(column)
    check_numbering(np.sort(numbers), column)
    return np.argsort(numbers)


def check_numbering(elements: np.ndarray, column: Column) -> None:
    """Refuse sorted element numbers with a gap or a repeat, since every later element would be misplaced."""
    if (wrong := np.flatnonzero(np.diff(elements) != 1)).size:
        before, after = elements[wrong[0]], elements[wrong[0] + 1]
        raise FormatError(f"{column.name} must list every element once, but {after:g} follows {before:g}")


def read_groups(path: str | Path) -> np.ndarray:
    """`[N]`, from a column titled "group", or else from all the numbers, row by row."""
    path = Path(path).expanduser()
    check_bytes("the file", path.stat().st_size)
    try:
        return _groups(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _groups(path: Path) -> np.ndarray:
    table = read_table(path.read_bytes())  # a row of titles that was taken for data shows as a wrong N
    found, numeric = by_meaning(table.columns), [column for column in table.columns if column.is_numeric]
    if len(numeric) == 1 and numeric == found["element"] and not found["group"]:
        raise FormatError(f"{numeric[0].name} numbers the elements, but there is no column 'group'")
    if len(found["group"]) != 1:
        return np.stack([column.numbers() for column in _without_row_numbers(numeric, path)], -1).ravel()
    (groups,) = found["group"]
    numbering = (found["element"] or [column for column in found["index"] if words(column.title) != "row"])[:1]
    for column in numeric:
        if column not in (groups, *numbering) and not count_up(column.cells):
            warn(f"{path.name}: {column.name} is not understood, and is left out")
    labels = groups.numbers() if groups.is_numeric else np.unique(groups.cells, return_inverse=True)[1]
    return labels[element_order(numbering[0])] if numbering else labels
