"""Train a model by gradient ascent on the rates of its own answers."""

import math
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from risnet.channels.arrays import NonFiniteError
from risnet.channels.channel import Channel
from risnet.checks import number
from risnet.experiments.data import Batch
from risnet.learned.storage import model_entry
from risnet.metrics import NULLED_DB, max_isr_db, min_rate, sum_rate
from risnet.solvers.pipeline import Pipeline
from risnet.training.losses import Objective

WARM_UP = 0.03  # the share of the steps over which the learning rate rises


def validation_metrics(objective: Objective, channel: Channel, v: Tensor) -> dict[str, Tensor]:
    """Batch means, under the tags that a model and the baselines share."""
    return {
        "val/objective": objective(channel, v).mean(),
        "val/sum_rate": sum_rate(channel, v, objective.weights).mean(),
        "val/min_rate": min_rate(channel, v).mean(),
        "val/nulled_fraction": (max_isr_db(channel, v) < NULLED_DB).float().mean(),
    }


class Learner(lightning.LightningModule):
    """Adam with a cosine schedule. The weights that validated best travel inside every checkpoint."""

    def __init__(self, model: Pipeline, objective: Objective, learning_rate: float) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise ValueError("the model has nothing to train")
        self.model, self.objective = model, objective
        self.learning_rate = number("learning_rate", learning_rate, 0)
        self.best: dict[str, Any] = {"objective": -math.inf, "weights": None}

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        try:
            v = self.model(batch.seen, weights=self.objective.weights).v
            loss = -self.objective(batch.true, v).mean()
        except NonFiniteError:  # a module of the user's own has passed NaN to the next stage
            loss = torch.tensor(math.nan, device=self.device)
        self._require_finite("loss", loss.detach())
        self.log("train/loss", loss, batch_size=len(batch.true), sync_dist=True)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        self._require_finite("gradient", norm)
        self.log("train/gradient_norm", norm)
        self.log("train/learning_rate", optimizer.param_groups[0]["lr"])

    def _require_finite(self, what: str, value: Tensor) -> None:
        if not self.trainer.strategy.reduce_boolean_decision(bool(value.isfinite()), all=True):
            saved = getattr(self.trainer.checkpoint_callback, "best_model_path", "") or self.trainer.ckpt_path
            kept = (
                f"The last good checkpoint is {saved}" if saved else "No epoch had finished, so there is no checkpoint"
            )
            raise FloatingPointError(
                f"the {what} is not finite at step {self.global_step}; try a lower learning_rate. {kept}"
            )

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        v = self.model(batch.seen, weights=self.objective.weights).v
        metrics = validation_metrics(self.objective, batch.true, v)
        self._require_finite("validation objective", metrics["val/objective"])
        self.log_dict(metrics, batch_size=len(batch.true), sync_dist=True)

    def on_validation_end(self) -> None:
        value = float(self.trainer.callback_metrics["val/objective"])
        if value > self.best["objective"]:
            weights = {name: tensor.detach().cpu().clone() for name, tensor in self.model.state_dict().items()}
            self.best = {"objective": value, "weights": weights}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["risnet"], checkpoint["risnet_best"] = model_entry(self.model), self.best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint["risnet_best"]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        total = max(1.0, self.trainer.estimated_stepping_batches)

        def factor(step: int) -> float:
            return min(1.0, (step + 1) / (WARM_UP * total + 1)) * (1 + math.cos(math.pi * min(step / total, 1))) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}
