"""Write rows of results as CSV."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from risnet.support.atomic import atomic_write

Row = Mapping[str, Any]


def write_csv(rows: Sequence[Row], path: Path, overwrite: bool = False) -> None:
    """Write rows under the union of their columns."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    with (
        atomic_write(path, overwrite) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.DictWriter(file, columns)
        writer.writerow({column: _no_formula(column) for column in columns})
        writer.writerows({column: _no_formula(value) for column, value in row.items()} for row in rows)


def _no_formula(value: Any) -> Any:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    risky = (
        isinstance(value, str)
        and re.match(r"\s*[=+@-]|[\t\r]", value)
        and not re.fullmatch(r"[-+]\d*\.?\d+([eE][-+]?\d+)?", value)
    )
    return f"'{value}" if risky else value
