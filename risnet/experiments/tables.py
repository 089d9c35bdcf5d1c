"""Rows of results, as CSV files and as text."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from risnet.channels.files.atomic import atomic_write

Row = Mapping[str, Any]


def write_csv(rows: Sequence[Row], path: Path, overwrite: bool = False) -> None:
    """Write rows under the union of their columns."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    with (
        atomic_write(path, overwrite) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)


def markdown(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """An aligned table that reads well in a terminal too."""
    cells = [header, *lines]
    widths = [max(3, *(len(line[i]) for line in cells)) for i in range(len(header))]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    padded = (
        [
            line[0].ljust(widths[0]),
            *(cell.rjust(width) for cell, width in zip(line[1:], widths[1:], strict=True)),
        ]
        for line in (header, rule, *cells[1:])
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def results_table(rows: Sequence[Row]) -> str:
    """The rows of `results.csv`, with rates in bit/s/Hz and their 95% intervals."""

    def rate(row: Row, name: str) -> str:
        half = row[f"{name}_high"] - row[name]
        return f"{row[name]:.2f}" + ("" if math.isnan(half) else f" +- {half:.2f}")

    return markdown(
        ["scheme", "sum rate", "min rate", "nulled", "iterations", "ms a channel"],
        (
            [
                row["scheme"],
                rate(row, "sum_rate"),
                rate(row, "min_rate"),
                f"{row['nulled_fraction']:.0%}",
                f"{row['iterations']:.0f}",
                f"{row['ms_per_channel']:.2f}",
            ]
            for row in rows
        ),
    )
