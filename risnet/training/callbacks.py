"""What a training run shows while it works, and what it hands back."""

import logging
import time
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar

from risnet.training.module import Learner

SHOWN = ("train/loss", "val/sum_rate", "val/min_rate")


def _shown(trainer: lightning.Trainer) -> dict[str, Any]:
    return {name: float(trainer.callback_metrics[name]) for name in SHOWN if name in trainer.callback_metrics}


class ProgressBar(TQDMProgressBar):
    """For a terminal: the loss and the last validation rates."""

    def get_metrics(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> dict[str, Any]:
        return _shown(trainer)


class EpochLines(lightning.Callback):
    """The same as a line an epoch, in the run's log file. Unless a bar is drawn, the line is also printed."""

    def __init__(self, prints: bool = True) -> None:
        self.prints = prints
        handlers = logging.getLogger().handlers  # a spawned process has none of these, so it is told their files
        self.files = [Path(handler.baseFilename) for handler in handlers if isinstance(handler, logging.FileHandler)]

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self.start = time.monotonic()

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        figures = "".join(f", {name} {value:.3f}" for name, value in _shown(trainer).items())
        seconds = time.monotonic() - self.start
        line = f"Epoch {trainer.current_epoch + 1}: step {trainer.global_step}{figures}, {seconds:.0f} s"
        if self.prints:
            print(line, flush=True)
        for path in self.files:
            with path.open("a", encoding="utf-8") as file:
                print(line, file=file)


class HandBack(lightning.Callback):
    """Ends with the best weights in the model and the step count in the metrics.

    Those two are all that Lightning brings back from a process that it has spawned.
    """

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        quieten_lightning()

    def on_fit_end(self, trainer: lightning.Trainer, learner: Learner) -> None:  # type: ignore[override]
        if learner.best["weights"] is not None:
            learner.model.load_state_dict(learner.best["weights"])
        trainer.callback_metrics["steps"] = torch.tensor(trainer.global_step)


def quieten_lightning() -> None:
    """Drop its advertisements, and the advice that does not apply to these runs."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        "LeafSpec",
        "GPU available but not used",  # the command has said so, with its own key
        "smaller than the logging interval",
        "exists and is not empty",
        "dataloader is not resumable",
        "callbacks used to create the checkpoint need to be provided",
    ):
        warnings.filterwarnings("ignore", f".*{message}")
