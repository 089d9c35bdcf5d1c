"""`risnet-train`."""

from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf

from risnet.cli.devices import place_the_trainer
from risnet.cli.launch import launch, typed_keys
from risnet.cli.runs import Result
from risnet.cli.schema import validate


def train(cfg: DictConfig, run_dir: Path) -> Result:
    """Train a model, then compare it with the classical solvers."""
    from risnet.cli.resuming import plan
    from risnet.training import run

    settings = HydraConfig.get()
    cfg, record, checkpoint = plan(cfg)
    if checkpoint is not None:
        validate(cfg, "train", strict=False)  # a key that does not exist has contradicted the run already
    devices = cfg.trainer.devices
    count = len(devices) if isinstance(devices, ListConfig) else devices
    if settings.mode == RunMode.MULTIRUN and (count != 1 or str(cfg.trainer.strategy).startswith("ddp")):
        raise SystemExit("error: --multirun cannot be combined with DDP, whose child processes would each replay it")
    if checkpoint is not None and settings.output_subdir is not None:
        OmegaConf.save(cfg, run_dir / settings.output_subdir / "config.yaml")  # Hydra saved the command line's
    place_the_trainer(cfg, typed_keys())
    rows, objective = run.train(cfg, run_dir, record, checkpoint)
    if rows:  # only the first rank has them
        hint = f"\nSee it with: tensorboard --logdir '{run_dir}'" * (run_dir / "tensorboard").exists()
        print(f"\nWrote {run_dir}{hint}")
    return Result(rows, objective)


def main() -> None:
    launch("train", train)
