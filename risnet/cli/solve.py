"""`risnet-solve`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from omegaconf import DictConfig

from risnet.cli.devices import chosen_device
from risnet.cli.launch import launch, stated_objective
from risnet.cli.runs import Result
from risnet.files.writing import save_channel
from risnet.metrics import rates as rates_under
from risnet.objectives.named import as_objective
from risnet.pilots.control.problem import ControlProblem
from risnet.solve import solver
from risnet.solvers.composition.error_aware import ErrorAware
from risnet.solvers.composition.on_surface import surface_of
from risnet.solvers.core.stage import Stage
from risnet.support.atomic import check_writable
from risnet.support.batching import unflatten
from risnet.support.checks import one_of
from risnet.surfaces.layout import reading_order
from risnet.surfaces.surface import Surface
from risnet.systems.system import System

if TYPE_CHECKING:
    from risnet.experiments.schemes import Conditions


def solve(cfg: DictConfig, run_dir: Path) -> Result:
    """Channels in, surface configuration out."""
    from risnet.experiments.comparison import explain_failures, run_scheme, shared_axes_of
    from risnet.experiments.data import describe
    from risnet.experiments.recorded import RecordedPilots
    from risnet.experiments.schemes import Conditions, build_source, plain
    from risnet.experiments.tables import Table
    from risnet.experiments.workers import TIMES_OF_WORKERS, worker_count
    from risnet.files.solutions import FORMATS, check_hex, save_hex, save_solution, solution_format

    default = run_dir / f"solution.{one_of('format', cfg.format, FORMATS)}"
    output = default if cfg.output is None else Path(str(cfg.output)).expanduser()
    channel_file = run_dir / ("channels.mat" if solution_format(output) == "mat" else "channels.npz")
    check_writable(output, cfg.overwrite)
    workers = worker_count(cfg.get("workers"))
    device = chosen_device(cfg, workers)
    source = build_source(cfg.data, cfg, cfg.bits)
    conditions = Conditions(cfg, source, cfg.bits, stated=stated_objective(cfg))
    name, scheme = _scheme(cfg, conditions)
    batch, surface = source.everything(), conditions.surface or surface_of(scheme) or Surface()
    order, how = _hex_order(batch.true, source.shape, cfg.get("corner"))
    print(f"Channels: {describe(batch.true)}")
    if solution_format(output) == "hex":
        check_hex(surface)
        print(f"Hex: {how}")
    if cfg.save_channels:
        save_channel(batch.true, channel_file, cfg.overwrite)
        print(f"Wrote {channel_file}")

    own = as_objective(cfg.objective) if "." in cfg.objective else None
    outcome = run_scheme(scheme, batch, plain(cfg.weights), name, workers=workers, device=device, objective=own)
    if isinstance(source, RecordedPilots) and outcome.power_dbm is None and not conditions.shared:
        answer, flat = outcome.solution, batch.true.flatten()
        if name in ("sum_rate", "min_rate"):  # and not a scheme that the user has named
            answer = source.checked(answer, ControlProblem(name, outcome.weights, conditions.surface, seed=0))
        answer, each = source.verdict.mark(answer), rates_under(flat, answer)
        whole = unflatten(answer, batch.true.batch_shape)
        outcome = replace(outcome, solution=answer, whole=whole, rates=each, sum_rate=(each * outcome.weights).sum(-1))
    solution, rates = outcome.whole, rates_under(batch.true, outcome.whole)
    if solution_format(output) == "hex":
        save_hex(solution, surface, order, output, cfg.overwrite)
    else:
        save_solution(solution, rates, surface, output, cfg.overwrite)
    rows = Table([{"scheme": name, **outcome.summary()}])
    rows.add_note(TIMES_OF_WORKERS if workers > 1 else None)
    rows.save_latex(run_dir / "results.tex", overwrite=True)
    print(rows)
    print("Status:", outcome.solution.tally())
    explain_failures(batch.seen, {name: outcome}, surface, shared_axes_of(scheme))
    print(f"Wrote {output}")
    return Result(rows)


def _hex_order(channel: System, shape: tuple[int, int] | None, corner: str | None) -> tuple[np.ndarray, str]:
    """The elements in the order of a hex line, and a sentence on how that was chosen."""
    own = channel.layout
    reason = "as corner says" if corner else "as the channel says" if own else "by default; if it is not, give corner="
    corner = corner or (own.corner if own else "top_left")
    order = reading_order(channel.elements, shape or (own.shape if own else None), corner)
    return order, f"row by row from the top left, with the channel's first element at corner={corner}, {reason}"


def _scheme(cfg: DictConfig, conditions: "Conditions") -> tuple[str, Stage]:
    from risnet.experiments.schemes import build_schemes

    chosen = build_schemes(cfg, conditions, cfg.get("scheme"))
    if len(chosen) > 1:
        raise ValueError(f"risnet-solve runs one scheme or checkpoint, got {', '.join(chosen)}")
    if not chosen:
        if cfg.weights is not None and cfg.objective != "sum_rate":
            raise ValueError(f"weights go with objective=sum_rate, not {cfg.objective}")
        rates = conditions.rates if cfg.objective == "min_power" else None
        stage = solver(
            cfg.objective,
            cfg.effort,
            None,
            cfg.csi_error,
            False,
            conditions.surface,
            conditions.shared,
            rates,
            full_power=cfg.get("full_power"),
        )
        return cfg.objective, conditions.from_pilots(stage)
    ((name, scheme),) = chosen.items()
    return name, scheme if cfg.csi_error is None else ErrorAware(scheme, cfg.csi_error)


def main() -> None:
    launch("solve", solve)
