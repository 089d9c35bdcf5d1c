"""Before and after the jobs: keep earlier runs safe, and end a sweep with one table."""

import json
import math
import os
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from risnet.experiments.tables import Table
from risnet.files.rows import Row, write_csv

RESULTS = ("results.csv", "model.pt", "checkpoints", "tensorboard")
SEEDS = {  # of which the first that is swept is averaged over
    "seed": "All runs share their test channels, so the classical schemes do not vary.",
    "data.seed": "Each run has channels of its own.",
}


@dataclass(frozen=True)
class Result:
    """What a job returns. As a number it is the validation objective, which is what Hydra's sweepers read."""

    rows: Sequence[Row] = ()
    objective: float = math.nan
    error: str | None = None

    def __float__(self) -> float:
        return -math.inf if self.error else self.objective


class Bookkeeper(Callback):
    """Hydra calls this before it writes to a run directory, after each job, and after a sweep."""

    def __init__(self) -> None:
        self.prefix = f".job-{uuid.uuid4().hex}-"  # jobs may run on other machines, so they report through files

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        _refuse_earlier_runs([Path(config.hydra.run.dir)])

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _refuse_earlier_runs(path.parent for path in Path(config.hydra.sweep.dir).rglob(".hydra"))

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **kwargs: Any) -> None:
        if config.hydra.mode.name == "MULTIRUN":
            settings = dict(override.lstrip("+").partition("=")[::2] for override in job_return.overrides or ())
            report = {"job": config.hydra.job.num, "settings": settings, **asdict(job_return.return_value)}
            report |= {name: getattr(job_return.return_value.rows, name, None) for name in ("paired", "note")}
            Path(config.hydra.sweep.dir, f"{self.prefix}{report['job']}").write_text(json.dumps(report))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        directory = Path(config.hydra.sweep.dir)
        files = list(directory.glob(f"{self.prefix}*"))
        reports = sorted((json.loads(file.read_text()) for file in files), key=lambda report: report["job"])
        if config.get("point") is None:  # a figure's points are gathered by the command that has launched them
            _summarize(reports, directory)
        for file in files:
            file.unlink()
        if failed := [report for report in reports if report["error"]]:
            reasons = "; ".join(f"job {report['job']}: {report['error']}" for report in failed)
            raise SystemExit(f"error: {len(failed)} of {len(reports)} jobs failed. {reasons}")


def _refuse_earlier_runs(directories: Iterable[Path]) -> None:
    if any(os.environ.get(name, "0") != "0" for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID")):
        return  # the first rank has looked, and may have written since
    for directory in directories:
        if any((directory / name).exists() for name in RESULTS):
            raise SystemExit(f"error: {directory} holds an earlier run; choose another hydra.run.dir or sweep.dir")


def _summarize(reports: Sequence[Row], directory: Path) -> None:
    """Write every job's rows under the keys that were swept, and print a table.

    Of training jobs that table has only the models. Over seeds it has every scheme, with its mean and interval.
    """
    keys = dict.fromkeys(key for report in reports for key in report["settings"])
    swept = [key for key in keys if len({report["settings"].get(key) for report in reports}) > 1]
    rows: list[Row] = []
    for report in reports:
        point = {"job": report["job"]} | {key: report["settings"].get(key, "") for key in swept}
        failure = {"error": report["error"]} if report["error"] else {}
        rows += [point | row | failure for row in report["rows"] or [{}]]
    marks = (f"_{number}" * (number > 1) for number in count(1))
    mark = next(x for x in marks if not any((directory / f"{name}{x}.csv").exists() for name in ("results", "summary")))
    path = directory / f"results{mark}.csv"
    write_csv(rows, path)
    trained = any("val_objective" in row for row in rows)
    table = Table(row for row in rows if "val_objective" in row or "error" in row or not trained)
    table.leading = ["job", *swept]
    table.save_latex(path.with_suffix(".tex"), overwrite=True)
    if (seed := next((key for key in SEEDS if key in swept), None)) and any("scheme" in row for row in rows):
        table, path = _over_seeds(rows, reports, seed, swept), directory / f"summary{mark}.csv"
        table.save(path)
    print(f"\n{table}\nWrote {path}")


def _over_seeds(rows: Sequence[Row], reports: Sequence[Row], seed: str, swept: Sequence[str]) -> Table:
    from risnet.experiments.summary import over_runs  # SciPy is slow to load, and `--help` does not need it

    others = [key for key in swept if key not in (seed, "scheme")]
    finished = (row for row in rows if "scheme" in row and "error" not in row)
    table = Table(over_runs([{key: row[key] for key in row if key not in ("job", seed)} for row in finished], others))
    table.leading = others
    if len(pairings := {tuple(report["paired"]) for report in reports if report["paired"]}) == 1:
        table.paired = pairings.pop()
    for note in dict.fromkeys(report["note"] for report in reports):
        table.add_note(note)
    most = max((row["runs"] for row in table), default=0)
    table.add_note(f"The 95% intervals are over {most} values of {seed}. {SEEDS[seed]}")
    return table
