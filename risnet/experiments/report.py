"""A comparison's results: in the terminal, in `results.csv` and `results.tex`, as plots, and in TensorBoard."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from risnet.experiments.comparison import (
    by_frames,
    explain_failures,
    run_schemes,
    shared_by_any,
    tabulate,
    true_history,
)
from risnet.experiments.data import Batch
from risnet.experiments.outcomes import Outcome
from risnet.experiments.summary import summary_of
from risnet.experiments.tables import as_text, file_name, idle_columns, results_table
from risnet.experiments.workers import TIMES_OF_WORKERS
from risnet.files.rows import Row
from risnet.objectives.objective import Objective
from risnet.plot import comparisons as plots
from risnet.plot.style import save_figure
from risnet.problem import sample_axes
from risnet.solution import History
from risnet.solvers.core.initializers import RandomInit
from risnet.solvers.core.stage import Stage
from risnet.support.arrays import Array
from risnet.support.errors import holding_warnings
from risnet.support.grouping import Grouping
from risnet.surfaces.surface import Surface

TRACED_SAMPLES = 4  # whose convergence is recorded, in a second run that is not timed
CHARTED_ITERATIONS = 60  # TensorBoard's step axis is linear, so its charts show the start, and a picture the whole
CHARTED_BUDGETS = 6
RANDOM = "random_phases"  # the gains before any scheme
HEADLINE = ("objective", "sum_rate", "min_rate", "nulled_fraction", "ms_per_channel")


def writer_for(run_dir: Path, name: str) -> SummaryWriter:
    """Each scheme is a TensorBoard run of its own, so that equal tags share a chart."""
    return SummaryWriter(str(run_dir / "tensorboard" / file_name(name)))


def report_comparison(
    schemes: Mapping[str, Stage],
    batch: Batch,
    run_dir: Path,
    hyperparameters: Mapping[str, Any],
    weights: Array | None = None,
    shape: tuple[int, int] | None = None,
    reference: str | None = None,
    metric: str = "sum_rate",
    dashboard: bool = True,
    surface: Surface | None = None,
    workers: int = 1,
    device: torch.device | None = None,
    objective: Objective | None = None,
    runs: Mapping[str, str] | None = None,
) -> list[Row]:
    """Compare the schemes, write everything down, and return the rows of `results.csv`.

    `shape` is the surface's, for the phase map. Differences are from the scheme `reference`, by default the
    first, and the printed ones are in `metric`. Without `dashboard`, nothing goes to TensorBoard. The schemes are
    timed on the `device`, and all else is done where the batch is. An `objective` gets a column of its own.
    `runs` gives the schemes that share a name, and those get one row in `summary.csv` and in the printed table.
    """
    outcomes = run_schemes(schemes, batch, weights, workers, device, objective)
    rows = tabulate(outcomes, reference, metric)
    rows.add_note(TIMES_OF_WORKERS if workers > 1 else None)
    rows.save(run_dir / "results.csv")
    shown = summary_of(rows, runs) if runs else rows
    if runs:
        shown.save(run_dir / "summary.csv")
    unit = "settings" if shared_by_any(schemes) else "samples" if batch.true.named_axes else "channels"
    print(f"\n{shown}\nRates in bit/s/Hz, with 95% intervals over {rows[0]['samples']} {unit}.")
    explain_failures(batch.seen, outcomes, surface, shared_by_any(schemes))

    if dashboard:
        with writer_for(run_dir, "summary") as writer:
            writer.add_text("results", results_table(shown, paired=shown.paired, escape=as_text))
        idle = idle_columns(rows)
        for row in rows:
            with writer_for(run_dir, row["scheme"]) as writer:
                metrics = {f"test/{column}": row[column] for column in HEADLINE if column in row and column not in idle}
                names = dict.fromkeys(("Scheme", "scheme"), row["scheme"])  # it shows five columns, capitals first
                writer.add_hparams({**names, **hyperparameters}, metrics, run_name=".")
    illustrate(schemes, outcomes, rows, batch, shape, metric, run_dir, dashboard)
    return rows


def illustrate(
    schemes: Mapping[str, Stage],
    outcomes: Mapping[str, Outcome],
    rows: Sequence[Row],
    batch: Batch,
    shape: tuple[int, int] | None,
    metric: str,
    run_dir: Path,
    dashboard: bool,
) -> None:
    """Draw a comparison: overviews of all schemes, and what each does to the first channel."""
    frames = _charted_frames(outcomes)
    with holding_warnings():  # the table's run has given those that count, and these are of other budgets too
        histories = _histories(schemes, batch, outcomes, frames)
    groups = Grouping(batch.true.batch_shape, sample_axes(batch.true, shared_by_any(schemes)))
    first = (batch.true[groups.middle] if groups.axes else batch.true).flatten()[0]
    answers = {name: outcome.solution[0] for name, outcome in outcomes.items()}
    gains = plots.gain_matrices(first, {RANDOM: RandomInit()(first)} | answers)
    curves = [name for name in ("sum_rate", "min_rate") if name not in idle_columns(rows)]
    interference = ["max_isr_db"] * batch.true.can_be_nulled
    cards = {name: {"gains": gains[name], "phases": plots.phase_map(v, shape, name)} for name, v in answers.items()}
    instead = [name for name in ("objective", "power_dbm") if all(name in row for row in rows)][:1]  # of the rates
    overall = plots.rate_against_time(rows, instead or curves)
    save_figure(overall, run_dir / "plots" / "rate_against_time.png")
    save_figure(plots.convergence(histories, frames, [metric, *interference]), run_dir / "plots" / "convergence.png")
    save_figure(gains[RANDOM], run_dir / "plots" / f"gains_{RANDOM}.png")
    for name, figures in cards.items():
        files = {kind: run_dir / "plots" / f"{kind}_{file_name(name)}.png" for kind in figures}
        for kind, figure in figures.items():
            save_figure(figure, files[kind])
        if dashboard:
            with writer_for(run_dir, name) as writer:
                for kind, file in files.items():
                    writer.add_image(f"first_channel/{kind}", imread(file), dataformats="HWC")
                _log_convergence(writer, histories[name], frames, [*curves, *interference])
    if dashboard:
        overview = {
            "comparison/rate_against_time": plots.rate_against_time(rows, instead or [metric], card=True),
            "comparison/convergence": plots.convergence(histories, frames, [metric], card=True),
            "first_channel/gains": gains[RANDOM],
        }
        if interference:
            overview["comparison/interference"] = plots.convergence(histories, frames, interference, card=True)
        with writer_for(run_dir, "summary") as writer:
            for tag, figure in overview.items():
                writer.add_figure(tag, figure, close=False)


def _charted_frames(outcomes: Mapping[str, Outcome]) -> list[int] | None:
    """With pilots, schemes are charted against their budget of frames, in place of their iterations."""
    most = min((outcome.frames for outcome in outcomes.values() if outcome.frames), default=None)
    if most is None:
        return None
    return sorted({math.ceil(most * part / CHARTED_BUDGETS) for part in range(1, CHARTED_BUDGETS + 1)})


def _histories(
    schemes: Mapping[str, Stage], batch: Batch, outcomes: Mapping[str, Outcome], frames: list[int] | None
) -> dict[str, History]:
    traced, histories = batch.first(TRACED_SAMPLES), {}
    for name, scheme in tqdm(schemes.items(), "convergence curves", unit="scheme", leave=False, disable=None):
        weights = None if outcomes[name].power_dbm is not None else outcomes[name].weights[:TRACED_SAMPLES]
        histories[name] = (
            by_frames(scheme, traced, frames, weights)
            if frames
            else true_history(scheme, batch, weights, TRACED_SAMPLES)
        )
    return histories


def _log_convergence(writer: SummaryWriter, history: History, frames: list[int] | None, metrics: Sequence[str]) -> None:
    for metric in metrics:
        curve = getattr(history, metric)[:, : CHARTED_ITERATIONS + 1].quantile(0.5, dim=0)
        for step, value in zip(frames or range(len(curve)), curve.tolist(), strict=True):
            writer.add_scalar(f"convergence/{metric}", value, step)
