"""`risnet-compare`."""

from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from risnet.cli.devices import chosen_device
from risnet.cli.launch import launch, stated_objective
from risnet.cli.runs import Result
from risnet.objectives.named import as_objective
from risnet.support.checks import one_of
from risnet.systems.downlink import Downlink


def compare(cfg: DictConfig, run_dir: Path) -> Result:
    """Compare schemes, classical or from a checkpoint, on the same channels."""
    from risnet.experiments.checkpoints import common_names, reference_among, warn_of_mixed_runs
    from risnet.experiments.data import describe
    from risnet.experiments.report import report_comparison
    from risnet.experiments.schemes import Conditions, build_schemes, build_source, hyperparameters, plain
    from risnet.experiments.workers import worker_count

    objective = cfg.objective
    own = as_objective(objective) if "." in objective else None
    if own is None:
        one_of("objective", objective, ("sum_rate", "min_rate", "min_power"))
    dashboard = HydraConfig.get().runtime.choices.get("logger") in (None, "tensorboard")
    workers = worker_count(cfg.get("workers"))
    device = chosen_device(cfg, workers)
    source = build_source(cfg.data, cfg)
    conditions = Conditions(cfg, source, stated=stated_objective(cfg))
    schemes = build_schemes(cfg, conditions, cfg.get("scheme"))
    if not schemes:
        raise ValueError("there is nothing to compare; give scheme=[...] or checkpoint=FILE")
    warn_of_mixed_runs(cfg)
    batch = source.everything()
    print(f"Channels: {describe(batch.true)}")
    reference = reference_among(schemes, cfg)
    bounds = conditions.bounds(isinstance(batch.true, Downlink))
    schemes |= {name: bound for name, bound in bounds.items() if name not in schemes}
    settings = hyperparameters(cfg, "data", "surface")
    weights, surface = plain(cfg.weights), conditions.surface
    metric = "min_rate" if objective == "min_rate" else "sum_rate"
    rows = report_comparison(
        schemes,
        batch,
        run_dir,
        settings,
        weights,
        source.shape,
        reference,
        metric,
        dashboard=dashboard,
        surface=surface,
        workers=workers,
        device=device,
        objective=own,
        runs=common_names(cfg),
    )
    print(f"\nWrote {run_dir}" + f"\nSee it with: tensorboard --logdir '{run_dir}'" * dashboard)
    return Result(rows)


def main() -> None:
    launch("compare", compare)
