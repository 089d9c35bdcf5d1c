"""`risnet-figure`."""

from pathlib import Path

from omegaconf import DictConfig

from risnet.cli.launch import launch
from risnet.cli.runs import Result
from risnet.support.checks import one_of


def figure(cfg: DictConfig, run_dir: Path) -> Result:
    """Regenerate a figure of the paper."""
    from risnet.experiments.report import writer_for
    from risnet.experiments.schemes import plain
    from risnet.experiments.sweep import Sweep
    from risnet.experiments.tables import file_name
    from risnet.files.rows import write_csv
    from risnet.plot.style import save_figure
    from risnet.plot.sweeps import Plot

    one_of("size", cfg.size, ("default", "paper"))
    name, plot = file_name(cfg.figure.name), Plot(**plain(cfg.figure.plot))
    sweep = Sweep(cfg, Path(cfg.points_dir))
    rows = sweep.run()
    write_csv(rows, run_dir / f"{name}.csv")
    drawing = plot.draw(rows, sweep.shared_settings(rows))
    for extension in ("png", "pdf"):
        save_figure(drawing, run_dir / f"{name}.{extension}")
    with writer_for(run_dir, name) as writer:
        writer.add_figure(f"figures/{name}", drawing, close=False)
    sweep.forget()
    print(f"Wrote {run_dir / name}.csv, .png and .pdf")
    return Result()


def main() -> None:
    launch("figure", figure)
