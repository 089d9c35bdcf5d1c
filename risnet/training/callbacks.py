"""What a training run does besides training."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from risnet.experiments.report import writer_for
from risnet.solvers.stage import Stage
from risnet.training.data import Validation
from risnet.training.losses import Objective
from risnet.training.module import validation_metrics


class BaselineLines(lightning.Callback):
    """Draws classical schemes as level lines on the model's validation charts."""

    def __init__(
        self, schemes: Mapping[str, Stage], validation: Validation, objective: Objective, run_dir: Path
    ) -> None:
        self.schemes, self.validation, self.objective, self.run_dir = schemes, validation, objective, run_dir
        self.lines: list[tuple[SummaryWriter, dict[str, float]]] = []

    @torch.no_grad()
    def on_fit_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        total = sum(len(batch.true) for batch in self.validation)
        for name, scheme in self.schemes.items():
            levels: dict[str, float] = {}
            for seen, true in tqdm(self.validation, f"baseline {name}", unit="batch", leave=False):
                v = scheme(seen, weights=self.objective.weights).v
                for tag, value in validation_metrics(self.objective, true, v).items():
                    levels[tag] = levels.get(tag, 0) + float(value) * len(true) / total
            self.lines.append((writer_for(self.run_dir, name), levels))

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        for writer, levels in self.lines:
            for tag, value in levels.items():
                writer.add_scalar(tag, value, max(trainer.global_step - 1, 0))
            writer.flush()

    def teardown(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        for writer, _ in self.lines:
            writer.close()


class ProgressBar(TQDMProgressBar):
    """Shows the loss and the last validation rates."""

    def get_metrics(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> dict[str, Any]:
        shown = ("train/loss", "val/sum_rate", "val/min_rate")
        return {name: float(value) for name, value in trainer.callback_metrics.items() if name in shown}


def last_checkpoint(run_dir: Path) -> ModelCheckpoint:
    """Keeps `checkpoints/last.ckpt`, replaced after each epoch that has validated."""
    return ModelCheckpoint(run_dir / "checkpoints", "last", enable_version_counter=False, save_on_train_epoch_end=True)
