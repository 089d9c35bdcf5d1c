"""Train a model by gradient ascent on the rates of its own answers."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from risnet.experiments.data import Batch
from risnet.files.formats import read_torch
from risnet.learned.initializer import LearnedInit
from risnet.learned.storage import model_entry, read_model
from risnet.metrics import NULLED_DB, Answer
from risnet.objectives.least_power import without_a_limit
from risnet.objectives.own import ObjectiveFunction
from risnet.objectives.rates import MIN_RATE, NULLING, SUM_RATE
from risnet.runner.arguments import has_hooks
from risnet.runner.gradient import replayed_loss
from risnet.solution import Solution
from risnet.solvers.composition.boundary import bind
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.core.stage import Stage, is_divisible
from risnet.support.arrays import Array, NonFiniteError, as_tensor
from risnet.support.checks import number, one_of
from risnet.support.errors import warn
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.support.modes import evaluating
from risnet.support.threads import callers_threads, one_thread
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System
from risnet.training.losses import OBJECTIVES, Objective
from risnet.training.optimization import schedule, warm_cosine, with_defaults
from risnet.training.oversampling import WeightedBatch, weighted_mean

ADAM = partial(torch.optim.Adam, betas=(0.9, 0.99))
SMALL = 2**18  # link entries and parameters; a step on fewer gains nothing from threads


def validation_metrics(objective: Objective, channel: System, v: Answer) -> dict[str, Tensor]:
    """Batch means, under the tags that a model and the baselines share."""
    problem, power, value = objective.problem, {}, objective(channel, v).mean()
    if problem.objective.sets_precoder:
        power, channel = {"val/power_dbm": -problem.score(channel, v).mean()}, without_a_limit(channel)
    metrics = power | {
        "val/objective": value,
        "val/sum_rate": problem.score(channel, v, SUM_RATE).mean(),
        "val/min_rate": problem.score(channel, v, MIN_RATE).mean(),
    }
    if channel.can_be_nulled:
        metrics["val/nulled_fraction"] = (problem.score(channel, v, NULLING) > -NULLED_DB).float().mean()
    return metrics


@torch.no_grad()
def evaluate(scheme: nn.Module, objective: Objective, batches: Iterable[Batch]) -> dict[str, float]:
    """`validation_metrics` over all the batches, in evaluation mode."""
    sums, counts = defaultdict[str, float](float), Counter[str]()
    with evaluating(scheme):
        for seen, true in batches:
            for tag, value in validation_metrics(objective, true, scheme(seen, weights=objective.weights)).items():
                sums[tag] += float(value) * len(true)
                counts[tag] += len(true)
    return {tag: value / counts[tag] for tag, value in sums.items()}


class Learner(lightning.LightningModule):
    """Trains a model on the rates of its own answers. The weights that validated best travel in every checkpoint.

    Args:
        model: a stage with parameters, or any module that stands in for one.
        objective: "sum_rate", "min_rate", "nulling", "min_power", or a function of the channel and v to maximize.
        learning_rate: the optimizer's `lr`.
        optimizer: a class, or a `partial` of one, that is called with the parameters.
        scheduler: a class, or a `partial` of one, that is called with the optimizer; or None. It is given
            `total_steps` or `T_max` if it takes them.
        interval: whether the scheduler moves on every "step" or every "epoch".
        weights: for "sum_rate", one for each pair.
        through: makes the stage to run from the model, and is not saved with it. To train from pilots, pass
            `lambda model: risnet.ClosedLoop(frames, model=model)`.
        surface: the real elements. The model's answer is replaced by the nearest one that they can make, as in
            `risnet.compare`, and the gradient passes through.
        shared: the batch axes along which the model must keep one setting. `()` says that each subcarrier may have
            its own.
        rates: for "min_power", what each user must get, in bit/s/Hz.
    """

    def __init__(
        self,
        model: nn.Module,
        objective: Objective | ObjectiveFunction | str = "sum_rate",
        learning_rate: float = 0.005,
        optimizer: Callable[..., Optimizer] = ADAM,
        scheduler: Callable[..., LRScheduler] | None = warm_cosine,
        interval: str = "step",
        weights: Array | None = None,
        through: Callable[[Stage], Stage] | None = None,
        surface: Surface | None = None,
        shared: SharedAxes = None,
        rates: Array | None = None,
    ) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise ValueError("the model has nothing to train")
        self.model = model if isinstance(model, Pipeline) else Pipeline(model)
        self.objective = objective if isinstance(objective, Objective) else Objective(objective, weights, rates=rates)
        if self.objective.name != "sum_rate":
            _serve_all_pairs(self.model)
        self.surface, self.shared = as_surface(surface), None if shared is None else checked_axes(shared)
        self.objective = replace(self.objective, shared=self.shared or self.objective.shared)
        self.learning_rate = number("learning_rate", learning_rate, 0)
        self.build_optimizer, self.build_scheduler = optimizer, scheduler
        self.interval = one_of("the scheduler's interval", interval, ("step", "epoch"))
        self.through = through
        self.threads: Callable[[], AbstractContextManager[None]] = callers_threads
        self.best: dict[str, Any] = {"objective": -math.inf, "weights": None}

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, *args: Any, allow: Collection[str] = (), **kwargs: Any
    ) -> Self:
        """The learner with a checkpoint's model, objective and learning rate, unless they are given as keywords.

        `allow` is as in `risnet.load_model`. To go on training on an objective of your own, give it again.
        """
        if "model" not in kwargs:
            kwargs["model"] = read_model(checkpoint_path, allow)[0].requires_grad_().train()
        if saved := read_torch(Path(checkpoint_path)).get("risnet_learner"):
            kwargs.setdefault("learning_rate", saved["learning_rate"])
            kwargs = {name: saved.get(name) for name in ("surface", "shared")} | kwargs
            if "objective" not in kwargs:
                name = saved["objective"] if saved["objective"] in OBJECTIVES else _forgotten_objective
                weights, rates = (kwargs.pop(key, saved.get(key)) for key in ("weights", "rates"))
                kwargs["objective"] = Objective(name, weights, saved["temperature"], rates=rates)
        kwargs.setdefault("weights_only", True)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def scheme(self) -> Stage:
        """The model as it is run."""
        stage = self.model if self.through is None else self.through(self.model)
        return bind(stage, self.objective.problem.objective, self.surface, self.objective.shared or self.shared)

    def forward(self, channel: System, v: Answer | None = None) -> Solution:
        return self.scheme()(channel, v, weights=self.objective.weights)

    def as_batch(self, batch: Batch | WeightedBatch | System) -> Batch:
        """A batch of channels, or of estimates and true channels, in the trainer's precision."""
        dtype = torch.complex128 if self.trainer.precision == "64-true" else torch.complex64
        if isinstance(batch, WeightedBatch):
            batch = Batch(batch.seen, batch.true)
        seen, true = (batch, batch) if isinstance(batch, System) else batch
        if true.simultaneous_axes and self.shared is None and not self.objective.shared:
            name, axis = list(true.simultaneous_axes.items())[-1]
            warn(f"the model learns a setting for each {name}, which no one surface can make; pass shared={axis} or ()")
        return Batch(seen.to(dtype), true.to(dtype))

    def training_step(self, batch: Batch | WeightedBatch | System, batch_idx: int) -> Tensor:
        seen, true = self.as_batch(batch)
        scheme = self.scheme()
        entries = 0 if is_divisible(scheme) else len(true) * true.users**2 * true.elements  # ours take chunks
        is_small = entries + sum(p.numel() for p in self.parameters()) < SMALL
        self.threads = partial(one_thread, throughout=True) if is_small else callers_threads
        try:
            with self.threads():
                loss = self._loss(scheme, seen, true, batch.weights if isinstance(batch, WeightedBatch) else None)
        except NonFiniteError:  # a module of the user's own has passed NaN to the next stage
            loss = torch.tensor(math.nan, device=self.device)
        self._require_finite("loss", loss.detach())
        self.log("train/loss", loss, batch_size=len(true), sync_dist=True)
        return loss

    def _loss(self, scheme: Stage, seen: System, true: System, shares: Tensor | None) -> Tensor:
        """On a GPU it is replayed with its backward pass, unless some of it is the user's own code."""
        if type(self).forward is not Learner.forward or has_hooks(self):
            return -weighted_mean(self.objective(true, self(seen)), shares)
        return replayed_loss(_loss_of, seen, true, shares, scheme, self.objective)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        with self.threads():
            super().backward(loss, *args, **kwargs)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            self._require_finite("gradient", norm)
        elif not norm.isfinite():  # the scale was too high, so the scaler skips this step and lowers it
            return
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

    def validation_step(self, batch: Batch | System, batch_idx: int) -> None:
        batch = self.as_batch(batch)
        v = self(batch.seen)
        metrics = validation_metrics(self.objective, batch.true, v)
        self._require_finite("validation objective", metrics["val/objective"])
        self.log_dict(metrics, batch_size=len(batch.true), sync_dist=True)

    def test_step(self, batch: Batch | System, batch_idx: int) -> None:
        batch = self.as_batch(batch)
        metrics = validation_metrics(self.objective, batch.true, self(batch.seen))
        self.log_dict({tag.replace("val", "test"): value for tag, value in metrics.items()}, batch_size=len(batch.true))

    def predict_step(self, batch: Batch | System, batch_idx: int) -> Solution:
        return self(self.as_batch(batch).seen)

    def on_validation_epoch_end(self) -> None:
        step = torch.tensor(float(self.global_step), device=self.device)  # Lightning would chart these one step early
        self.log("step", step, reduce_fx="max", sync_dist=True)

    def on_validation_end(self) -> None:
        if not self.trainer.sanity_checking:  # a bare trainer logs nothing
            self.keep_if_best(float(self.trainer.callback_metrics.get("val/objective", math.nan)))

    def keep_if_best(self, value: float) -> None:
        """Remember the model's present weights, if their validation objective `value` is the best so far."""
        if value > self.best["objective"]:
            weights = {name: tensor.detach().cpu().clone() for name, tensor in self.model.state_dict().items()}
            self.best = {"objective": value, "weights": weights}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["risnet"], checkpoint["risnet_best"] = model_entry(self.model), self.best
        name, weights, rates = self.objective.name, self.objective.weights, self.objective.rates
        checkpoint["risnet_learner"] = {
            "objective": name if isinstance(name, str) else None,
            "function": self.objective.problem.objective.setting,
            "weights": None if weights is None else as_tensor("weights", weights).tolist(),
            "rates": None if rates is None else as_tensor("rates", rates).tolist(),
            "temperature": self.objective.temperature,
            "learning_rate": self.learning_rate,
            "surface": self.surface and self.surface.settings(),
            "shared": self.shared and list(self.shared),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint["risnet_best"]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = with_defaults(self.build_optimizer, self.parameters(), lr=self.learning_rate)
        if self.build_scheduler is None:
            return optimizer
        steps = self.trainer.estimated_stepping_batches
        plan: Any = schedule(self.build_scheduler, optimizer, steps, self.interval)
        return {"optimizer": optimizer, "lr_scheduler": plan}


def _serve_all_pairs(model: nn.Module) -> None:
    """A pair that is left out has no gradient, so training for another aim could never bring it back."""
    for part in model.modules():
        if isinstance(part, LearnedInit) and part.subsets:
            warn("a choice of the pairs to serve suits the sum rate only, so the model's subsets are now 0")
            part.subsets = 0


def _loss_of(seen: System, true: System, shares: Tensor | None, scheme: Stage, objective: Objective) -> Tensor:
    return -weighted_mean(objective(true, scheme(seen, weights=objective.weights)), shares)


def _forgotten_objective(channel: System, v: Tensor) -> Tensor:
    raise ValueError("a checkpoint does not hold an objective of your own; pass objective= to load_from_checkpoint")
