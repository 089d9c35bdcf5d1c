"""A comparison's results: in the terminal, in `results.csv`, as plots, and in TensorBoard."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from risnet.channels.arrays import Array
from risnet.experiments import plots
from risnet.experiments.comparison import compare, explain_failures
from risnet.experiments.data import Batch
from risnet.experiments.style import save_figure
from risnet.experiments.tables import Row, results_table, write_csv
from risnet.metrics import scaled_gains
from risnet.solvers.initializers import RandomInit
from risnet.solvers.solution import History
from risnet.solvers.stage import Stage

TRACED_SAMPLES = 4  # whose convergence is recorded, in a second run that is not timed
HEADLINE = ("sum_rate", "min_rate", "nulled_fraction", "ms_per_channel")


def writer_for(run_dir: Path, name: str) -> SummaryWriter:
    """Each scheme is a TensorBoard run of its own, so that equal tags share a chart."""
    return SummaryWriter(str(run_dir / "tensorboard" / name))


def report_comparison(
    schemes: Mapping[str, Stage],
    batch: Batch,
    run_dir: Path,
    hyperparameters: Mapping[str, Any],
    weights: Array | None = None,
    shape: tuple[int, int] | None = None,
) -> None:
    """Compare the schemes and write everything down. `shape` is the surface's, for the phase map."""
    outcomes = compare(schemes, batch, weights)
    rows: list[Row] = [{"scheme": name, **outcome.summary()} for name, outcome in outcomes.items()]
    write_csv(rows, run_dir / "results.csv")
    print(f"\n{results_table(rows)}\nRates in bit/s/Hz, with 95% intervals over {rows[0]['samples']} channels.")
    explain_failures(batch.seen, outcomes)

    seen, first = batch.seen.flatten()[:TRACED_SAMPLES], batch.true.flatten()[0]
    histories: dict[str, History] = {}
    with torch.no_grad():
        for name, scheme in tqdm(schemes.items(), "convergence curves", unit="scheme", leave=False):
            histories[name] = scheme(seen, weights=outcomes[name].weights[:TRACED_SAMPLES], history=True).history
    overview = {
        "rate_against_time": plots.rate_against_time(rows),
        "convergence": plots.convergence(histories),
    }
    for name, figure in overview.items():
        save_figure(figure, run_dir / "plots" / f"{name}.png")
    with writer_for(run_dir, "summary") as writer:
        writer.add_text("results", results_table(rows))
        for name, figure in overview.items():
            writer.add_figure(f"comparison/{name}", figure, close=False)

    before = scaled_gains(first, RandomInit()(first).v)
    for row in rows:
        name, v = row["scheme"], outcomes[row["scheme"]].solution.v[0]
        gains = {"before: random phases": before, f"after: {name}": scaled_gains(first, v)}
        pictures = {"gains": plots.gain_matrices(gains), "phases": plots.phase_map(v, shape)}
        with writer_for(run_dir, name) as writer:
            for kind, figure in pictures.items():
                save_figure(figure, run_dir / "plots" / f"{kind}_{name}.png")
                writer.add_figure(f"first_channel/{kind}", figure, close=False)
            _log_convergence(writer, histories[name])
            metrics = {f"test/{metric}": row[metric] for metric in HEADLINE}
            writer.add_hparams({"scheme": name, **hyperparameters}, metrics, run_name=".")


def _log_convergence(writer: SummaryWriter, history: History) -> None:
    length = history.sum_rate.shape[-1]
    for metric in ("sum_rate", "min_rate", "max_isr_db"):
        curve = plots.median_curve(getattr(history, metric))
        for step in np.unique(np.geomspace(1, length, 200).round().astype(int) - 1):
            writer.add_scalar(f"convergence/{metric}", curve[step], step)
