"""`risnet-solve`."""

from pathlib import Path

from omegaconf import DictConfig

from risnet.batching import unflatten
from risnet.channels.files.atomic import refuse_existing
from risnet.channels.files.writing import save_channel
from risnet.checks import one_of
from risnet.cli.launch import launch
from risnet.cli.runs import Result
from risnet.solve import solver
from risnet.solvers.discrete.quantization import Rounding
from risnet.solvers.error_aware import ErrorAware
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.stage import Stage


def solve(cfg: DictConfig, run_dir: Path) -> Result:
    """Channels in, surface configuration out."""
    from risnet.experiments.comparison import explain_failures, run_scheme
    from risnet.experiments.data import describe
    from risnet.experiments.schemes import build_source, plain
    from risnet.experiments.solution_file import FORMATS, save_solution, solution_format
    from risnet.experiments.tables import results_table

    default = run_dir / f"solution.{one_of('format', cfg.format, FORMATS)}"
    output = default if cfg.output is None else Path(str(cfg.output)).expanduser()
    channel_file = run_dir / ("channels.mat" if solution_format(output) == "mat" else "channels.npz")
    if not cfg.overwrite:
        refuse_existing(output)
    name, scheme = _scheme(cfg)
    batch = build_source(cfg.data).everything()
    print(f"Channels: {describe(batch.true)}")
    if cfg.save_channels:
        save_channel(batch.true, channel_file, cfg.overwrite)
        print(f"Wrote {channel_file}")

    outcome = run_scheme(scheme, batch, plain(cfg.weights), label=name)
    shape = batch.true.batch_shape
    save_solution(unflatten(outcome.solution, shape), unflatten(outcome.rates, shape), cfg.bits, output, cfg.overwrite)
    rows = [{"scheme": name, **outcome.summary()}]
    print(results_table(rows))
    print("Status:", outcome.solution.tally())
    explain_failures(batch.seen, {name: outcome})
    print(f"Wrote {output}")
    return Result(rows)


def _scheme(cfg: DictConfig) -> tuple[str, Stage]:
    from risnet.experiments.schemes import build_schemes

    chosen = build_schemes(cfg, cfg.get("scheme"))
    if len(chosen) > 1:
        raise ValueError(f"risnet-solve runs one scheme or checkpoint, got {', '.join(chosen)}")
    if not chosen:
        if cfg.weights is not None and cfg.objective != "sum_rate":
            raise ValueError(f"weights go with objective=sum_rate, not {cfg.objective}")
        return cfg.objective, solver(cfg.objective, cfg.effort, cfg.bits, cfg.csi_error)
    ((name, pipeline),) = chosen.items()
    scheme: Stage = pipeline if cfg.bits is None else Pipeline(pipeline, Rounding(cfg.bits))
    return name, scheme if cfg.csi_error is None else ErrorAware(scheme, cfg.csi_error)


def main() -> None:
    launch("solve", solve)
