"""`risnet-train`."""

from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig

from risnet.cli.launch import launch


def train(cfg: DictConfig, run_dir: Path) -> None:
    """Train a learned initializer through unrolled AP, then compare it with the classical solvers."""
    from lightning.fabric.utilities.rank_zero import rank_zero_only

    from risnet.training import run

    devices = cfg.trainer.devices
    several = (len(devices) if isinstance(devices, ListConfig) else devices) != 1 or str(
        cfg.trainer.strategy
    ).startswith("ddp")
    if HydraConfig.get().mode == RunMode.MULTIRUN and several:
        raise ValueError("--multirun cannot be combined with DDP, whose child processes would each replay the sweep")
    run.train(cfg, run_dir)
    rank_zero_only(print)(f"\nWrote {run_dir}\nSee it with: tensorboard --logdir '{run_dir}'")


def main() -> None:
    launch("train", train)
