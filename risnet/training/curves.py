"""The learning curves: the model's validation from step 0 on, beside the baselines' levels."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from risnet.experiments.report import writer_for
from risnet.files.rows import Row, write_csv
from risnet.plot import comparisons as plots
from risnet.plot.style import save_figure
from risnet.solvers.core.stage import Stage
from risnet.support.devices import moved
from risnet.training.data import Validation
from risnet.training.module import Learner, evaluate

Levels = dict[str, float]


class LearningCurves(lightning.Callback):
    """Logs what Lightning does not: step 0, the baselines, and on resuming the curve so far."""

    def __init__(self, baselines: Mapping[str, Stage], validation: Validation, metric: str, run_dir: Path) -> None:
        self.baselines, self.validation, self.metric, self.run_dir = baselines, validation, metric, run_dir
        self.curve: dict[int, Levels] = {}
        self.levels: dict[str, Levels] = {}
        self.writers: dict[str, SummaryWriter] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"curve": self.curve}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curve = state_dict["curve"]

    def on_train_start(self, trainer: lightning.Trainer, learner: Learner) -> None:  # type: ignore[override]
        if not trainer.is_global_zero or not trainer.enable_validation or trainer.barebones:
            return
        if trainer.global_step == 0:
            batches = (learner.as_batch(trainer.strategy.batch_to_device(batch)) for batch in self.validation)
            self.curve[0] = evaluate(learner.scheme(), learner.objective, batches)
            learner.keep_if_best(self.curve[0]["val/objective"])
        joined = [batch.to(learner.device) for batch in self.validation.joined()]
        for name, baseline in self.baselines.items():
            with moved(baseline, learner.device):
                self.levels[name] = evaluate(baseline, learner.objective, joined)
        if any(isinstance(logger, TensorBoardLogger) for logger in trainer.loggers):
            self.writers = {name: writer_for(self.run_dir, name) for name in self.levels}
        for step, levels in self.curve.items():
            self._log_baselines(step)
            for logger in trainer.loggers:
                logger.log_metrics(levels, step)

    def on_validation_end(self, trainer: lightning.Trainer, learner: lightning.LightningModule) -> None:
        if trainer.is_global_zero and not trainer.sanity_checking and not trainer.barebones:
            metrics = trainer.callback_metrics
            self.curve[trainer.global_step] = {tag: float(metrics[tag]) for tag in metrics if tag.startswith("val/")}
            self._log_baselines(trainer.global_step)

    def _log_baselines(self, step: int) -> None:
        for name, writer in self.writers.items():
            for tag, value in self.levels[name].items():
                writer.add_scalar(tag, value, step)
            writer.flush()

    def on_fit_end(self, trainer: lightning.Trainer, learner: lightning.LightningModule) -> None:
        """Lightning brings nothing of a callback back from a spawned process, so the curve goes through a file."""
        if trainer.is_global_zero and self.curve:
            tag = f"val/{self.metric}"
            levels = {name: values[tag] for name, values in self.levels.items()}
            rows = [{"step": step, "model": values[tag], **levels} for step, values in self.curve.items()]
            write_csv(rows, self.run_dir / "learning.csv")

    def draw(self, rows: Sequence[Row]) -> None:
        """Draw the curve beside the closing table's `rows`, if there has been a validation."""
        path = self.run_dir / "learning.csv"
        if path.exists():
            with path.open(newline="", encoding="utf-8") as file:
                _, *points = csv.reader(file)
            curve = {int(step): float(value) for step, value, *_ in points}
            levels = dict(zip(self.baselines, map(float, points[0][2:]), strict=False))
            rows = [row for row in rows if self.metric in row]  # only a scheme for the least power has one
            levels = {name: level for name, level in levels.items() if name in (row["scheme"] for row in rows)}
            save_figure(
                plots.training_summary(curve, levels, rows, self.metric), self.run_dir / "plots" / "learning.png"
            )

    def teardown(self, trainer: lightning.Trainer, learner: lightning.LightningModule, stage: str) -> None:
        for writer in self.writers.values():
            writer.close()
