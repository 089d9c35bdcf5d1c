"""Simulators export a sweep as curves: a block of rows for each value, and often a file for each part of a number."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from risnet.support.errors import FormatError
from risnet.tables.table import Column, Table, read_table
from risnet.tables.text import decode, parse_number
from risnet.tables.titles import PARTS, meaning

# CST begins a block with "#Parameters = {gap=0.3; h=0.8}", or in older versions with titles that hold "(gap=0.3)".
BLOCK_START = re.compile(
    r"^(?:#\s*Parameters\s*=|[ \t]*Frequency / \w+[ \t].*\(\w+ *=).*$", re.MULTILINE | re.IGNORECASE
)
ASSIGNMENT = re.compile(r"(\w+) *= *([^;,})]+)")
DIRECTIONS = ("theta", "phi")


def read_curves(data: bytes) -> Table:
    """A file's table. If it comes in blocks, they are stacked, with a column for what is swept between them."""
    text = "\n".join(decode(data).splitlines())
    starts = list(BLOCK_START.finditer(text))
    if not starts:
        return read_table(data)
    settings = [dict(ASSIGNMENT.findall(start[0].rpartition("{")[2])) for start in starts]
    swept = [name for name in settings[0] if len({block.get(name) for block in settings}) > 1]
    by_titles: dict[tuple[str, ...], list[list[Column]]] = defaultdict(list)
    for start, end, block in zip(starts, [*(x.start() for x in starts[1:]), len(text)], settings, strict=True):
        columns = _block(text[start.start() : end], text.count("\n", 0, start.start()))
        label = _label_columns(block, swept, columns[0])
        by_titles[tuple(column.title.lower() for column in columns)].append([*label, *columns])
    return Table(side_by_side([_stacked(blocks) for blocks in by_titles.values()]), None)


def _block(text: str, lines_before: int) -> list[Column]:
    """Its columns. Their titles lose what differs between blocks: the swept values, and CST's number of the run."""
    first, _, rest = text.partition("\n")
    if first.startswith("#"):
        text = "\n" + re.sub(r"^#(?=\")", "", re.sub(r" \(\d+\)(?= \[)", "", rest), flags=re.MULTILINE)
    else:
        titles = re.split(r"\s{2,}|\t", re.sub(r" *\(\w+ *=[^)]*\)", "", first).strip())
        rows = ["\t".join(line.split()) if line.strip("- ") else "" for line in rest.split("\n")]
        text = "\n".join(["\t".join(titles), *rows])
    return read_table(text.encode(), first_line=lines_before + 1).columns


def _label_columns(block: dict[str, str], swept: list[str], like: Column) -> list[Column]:
    """A column that names the block, and one for each direction that is swept."""

    def filled(title: str, cell: str) -> Column:
        return replace(like, title=title, cells=[cell] * len(like.cells), place=-1)

    columns = [filled(f"incidence {name}", block[name]) for name in swept if name.lower() in DIRECTIONS]
    names = [name for name in swept if name.lower() not in DIRECTIONS]
    if len(names) == 1:
        columns.append(filled("label", block.get(names[0], "")))
    elif names:
        columns.append(filled("label", " ".join(f"{name}={block.get(name)}" for name in names)))
    return columns


def _stacked(blocks: list[list[Column]]) -> list[Column]:
    return [
        replace(
            parts[0],
            cells=[cell for part in parts for cell in part.cells],
            lines=[line for part in parts for line in part.lines],
        )
        for parts in zip(*blocks, strict=True)
    ]


def side_by_side(tables: Sequence[list[Column]]) -> list[Column]:
    """One table from several that hold other results for the same rows, such as magnitudes and phases."""
    first, *others = tables
    joined, rows = list(first), _row_keys(first)
    for other in others:
        own = _row_keys(other)
        if sorted(own, key=str) != sorted(rows, key=str):
            raise FormatError("the parts of the values must be given for the same states and frequencies, but are not")
        places = {key: place for place, key in enumerate(own)}
        order = [places[key] for key in rows]
        for column in filter(_is_result, other):
            cells, lines = [column.cells[place] for place in order], [column.lines[place] for place in order]
            joined.append(Column(column.title, cells, len(joined), lines))
    return joined


def _is_result(column: Column) -> bool:
    return meaning(column.title) in (*PARTS, "value")


def _row_keys(columns: list[Column]) -> list[tuple[object, ...]]:
    """What each row is for. Rows that are alike in that are counted."""
    keys = [column.cells for column in columns if not _is_result(column) and column.is_numeric]
    seen: dict[tuple[object, ...], int] = defaultdict(int)
    rows: list[tuple[object, ...]] = []
    for place in range(len(columns[0].cells)):
        key = tuple(
            cells[place] if parse_number(cells[place]) is None else parse_number(cells[place]) for cells in keys
        )
        seen[key] += 1
        rows.append((*key, seen[key]))
    return rows
