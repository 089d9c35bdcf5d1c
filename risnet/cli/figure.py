"""`risnet-figure`."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from risnet.cli.arguments import quoted
from risnet.cli.devices import chosen_device
from risnet.cli.launch import launch
from risnet.cli.runs import Result
from risnet.support.checks import one_of, whole


def figure(cfg: DictConfig, run_dir: Path) -> Result:
    """Regenerate a figure of the paper."""
    from risnet.experiments.checkpoints import common_names, warn_of_mixed_runs
    from risnet.experiments.report import writer_for
    from risnet.experiments.schemes import plain
    from risnet.experiments.summary import under_common_names
    from risnet.experiments.sweep import Sweep
    from risnet.experiments.tables import file_name
    from risnet.experiments.workers import TIMES_OF_WORKERS, as_a_worker, worker_count
    from risnet.files.rows import write_csv
    from risnet.plot.style import save_figure
    from risnet.plot.sweeps import Plot

    one_of("size", cfg.size, ("default", "paper"))
    name, plot = file_name(cfg.figure.name), Plot(**plain(cfg.figure.plot))
    workers = worker_count(cfg.get("workers"))
    device = chosen_device(cfg, workers)
    sweep = Sweep(cfg, Path(cfg.points_dir).resolve(), device)
    if cfg.get("point") is not None:
        with as_a_worker():
            sweep.keep(whole("point", cfg.point, 0, len(sweep.points) - 1))
        return Result()

    if (missing := sweep.missing()) and _has_a_launcher() and workers > 1:
        raise ValueError("workers and hydra/launcher both say where the points run; give one of them")
    if len(missing) < len(sweep.points):
        print(f"Resuming: {len(sweep.points) - len(missing)} of {len(sweep.points)} points are done")
    if missing and _has_a_launcher():
        _launch_points(missing, sweep.store, run_dir)
        if left := sweep.missing():
            raise ValueError(f"{len(left)} points have failed; the others are kept, so the same command goes on")

    runs: dict[str, str] = {}
    for point in sweep.configs:  # each may have checkpoints of its own
        warn_of_mixed_runs(point)
        runs |= common_names(point)
    rows = sweep.run(workers)
    write_csv(rows, run_dir / f"{name}.csv")
    if runs:
        keys = [*sweep.points[0], plot.x] if sweep.measure else list(sweep.points[0])  # a measure may give a curve
        rows = under_common_names(rows, keys, runs, rows[0].get("difference_from"))
        write_csv(rows, run_dir / f"{name}_summary.csv")
        plot = plot.with_common_names(runs)
    table = sweep.table(rows, plot.y, plot.names)
    table.add_note(TIMES_OF_WORKERS if (workers > 1 or _has_a_launcher()) and device.type == "cpu" else None)
    table.save_latex(run_dir / f"{name}.tex")
    print(table)
    drawing = plot.draw(rows, sweep.shared_settings(rows))
    for extension in ("png", "pdf"):
        save_figure(drawing, run_dir / f"{name}.{extension}")
    with writer_for(run_dir, name) as writer:
        writer.add_figure(f"figures/{name}", drawing, close=False)
    sweep.forget()
    print(f"Wrote {run_dir / name}.csv, .tex, .png and .pdf")
    return Result()


def _has_a_launcher() -> bool:
    """In a sweep over whole figures, the launcher has started this job already."""
    settings = HydraConfig.get()
    return settings.mode == RunMode.RUN and settings.runtime.choices["hydra/launcher"] != "basic"


def _launch_points(numbers: Sequence[int], store: Path, run_dir: Path) -> None:
    """Run this same command as a sweep with a job for each point. Hydra runs one application in a process."""
    places = {"points_dir": store, "hydra.sweep.dir": run_dir / "points"}
    ours = [f"point={','.join(map(str, numbers))}", *(f"{key}={quoted(str(path))}" for key, path in places.items())]
    theirs = [argument for argument in sys.argv[1:] if argument.partition("=")[0] not in places]
    first = next(place for place, argument in enumerate(theirs) if "=" in argument and argument[0] != "-")
    program = [sys.executable, "-c", "from risnet.cli.figure import main; main()", "--multirun"]
    subprocess.run([*program, *theirs[:first], *ours, *theirs[first:]], check=False)


def main() -> None:
    launch("figure", figure)
