"""Several runs of one scheme, such as its seeds, as one row: their mean, and its interval over the runs."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import torch

from risnet.experiments.intervals import mean_interval
from risnet.experiments.tables import Table
from risnet.files.rows import Row

OVER_RUNS = "Where a row has several runs, its intervals also count how those differ."


def over_runs(rows: Sequence[Row], keys: Sequence[str]) -> list[Row]:
    """One row for each scheme and each setting of the `keys`."""
    return [_mean_row(runs, and_channels=False) for runs in _grouped(rows, keys)]


def under_common_names(
    rows: Sequence[Row], keys: Sequence[str], names: Mapping[str, str], reference: str | None
) -> list[Row]:
    """The same for the schemes that have one of the `names`. The others' rows stay as they are.

    Those have intervals over the channels. So a joined row's interval counts both the channels and the runs.
    """
    if reference in names:  # a difference from one of the runs would mislead
        rows = [{column: x for column, x in row.items() if "difference" not in column} for row in rows]
    renamed = [{**row, "scheme": names.get(row["scheme"], row["scheme"])} for row in rows]
    groups = _grouped(renamed, keys)
    return [_mean_row(runs, and_channels=True) if len(runs) > 1 else runs[0] for runs in groups]


def summary_of(table: Table, names: Mapping[str, str]) -> Table:
    """A comparison's table with one row for the checkpoints that share one of the `names`."""
    reference = table.paired and table.paired[1]
    summary = Table(under_common_names(table, (), names, reference))
    summary.paired, summary.note = None if reference in names else table.paired, table.note
    summary.add_note(OVER_RUNS)
    return summary


def _grouped(rows: Sequence[Row], keys: Sequence[str]) -> Iterable[list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[json.dumps([row.get(key) for key in ("scheme", *keys)])].append(row)
    return groups.values()


def _mean_row(runs: Sequence[Row], and_channels: bool) -> Row:
    """Words that differ between the runs are left out."""
    mean: dict[str, Any] = {}
    for column, first in runs[0].items():
        values = [run.get(column) for run in runs]
        are_numbers = all(isinstance(value, Real) for value in values)
        if column in mean:  # an end of an interval
            continue
        if are_numbers and (f"{column}_low" in runs[0] or column == "val_objective"):
            mean |= _interval(column, runs, and_channels and f"{column}_low" in runs[0])
        elif all(value == first for value in values):
            mean[column] = first
        elif are_numbers:
            mean[column] = sum(run[column] for run in runs) / len(runs)
    return mean | {"runs": len(runs)}


def _interval(column: str, runs: Sequence[Row], and_channels: bool) -> dict[str, float]:
    """Student's interval over the runs. The channels' chance is independent of theirs, so the squared widths add."""
    interval = mean_interval(column, torch.tensor([run[column] for run in runs], dtype=torch.float64))
    for end, sign in ((f"{column}_low", -1), (f"{column}_high", 1)):
        own = sum(run[end] - run[column] for run in runs) / len(runs) if and_channels else 0
        interval[end] = interval[column] + sign * math.hypot(interval[end] - interval[column], own)
    return {name: min(max(x, 0.0), 1.0) if column.endswith("_fraction") else x for name, x in interval.items()}
