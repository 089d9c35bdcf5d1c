"""A training run from its config: fit, keep the best weights, and compare them with the classical schemes."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from lightning.pytorch.loggers import TensorBoardLogger
from omegaconf import DictConfig

from risnet.experiments.checkpoints import common_names
from risnet.experiments.data import HeldChannels, describe
from risnet.experiments.report import report_comparison
from risnet.experiments.schemes import Conditions, build_pipeline, build_schemes, build_source, hyperparameters, plain
from risnet.files.formats import read_torch
from risnet.files.rows import Row
from risnet.learned.ascent import UnrolledAscent
from risnet.learned.storage import RELEASED, pretrained, read_model, save_model
from risnet.learned.unrolled import UnrolledAP
from risnet.objectives.named import OBJECTIVES as SOLVED
from risnet.objectives.own import OwnObjective
from risnet.pilots.predictors import Predictor
from risnet.recipes.recipe import Recipe
from risnet.solvers.composition.on_surface import OnSurface
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.core.stage import Stage
from risnet.solvers.discrete.quantization import StraightThroughQuantizer
from risnet.support.checks import one_of, whole
from risnet.support.combinations import check_combination
from risnet.surfaces.surface import Surface
from risnet.systems.channel import Channel
from risnet.systems.downlink import Downlink
from risnet.systems.system import System
from risnet.training.callbacks import HandBack, quieten_lightning
from risnet.training.checkpoints import RunRecord
from risnet.training.curves import LearningCurves
from risnet.training.data import ChannelData
from risnet.training.losses import Objective
from risnet.training.module import Learner, evaluate
from risnet.training.trainer import build_trainer

PRECISIONS = ("32-true", "64-true")
HYPERPARAMETERS = (
    "objective",
    "learning_rate",
    "batch_size",
    "seed",
    "data",
    "surface",
    "model",
    "optimizer",
    "scheduler",
)


def train(cfg: DictConfig, run_dir: Path, record: dict[str, Any], resume: Path | None) -> tuple[list[Row], float]:
    """Run `risnet-train`, and return the closing table and the validation objective. Only the first rank writes.

    `record` goes into the checkpoints, and `resume` is the checkpoint to go on from.
    """
    quieten_lightning()
    torch.manual_seed(whole("seed", cfg.seed))
    source = build_source(cfg.data, cfg, cfg.bits)
    if record.get("splits_subcarriers") and isinstance(source, HeldChannels):  # as the run that is resumed did
        source.channel = source.channel.with_axes()
    objective = Objective(cfg.objective, plain(cfg.weights), cfg.temperature, rates=plain(cfg.get("rates")))
    conditions = Conditions(cfg, source, cfg.bits, record.get("surface"), objective.problem.objective)
    conditions.shared = source.kept_together(conditions.shared)
    objective, test = replace(objective, shared=tuple(conditions.shared)), source.test()
    if conditions.shared and conditions.surface is not None:  # without sharing, a null may be rounded afterwards
        check_combination(objective.problem.objective.feature, *conditions.surface.features)
    record = record | {"surface": conditions.surface and conditions.surface.settings()}  # its files may change
    first_model, model = (x.train() for x in _models(cfg, conditions, resume, isinstance(test.true, Downlink)))
    through = conditions.as_it_is_run
    if model.works_on_links:  # risnet's stages keep their own precision, so a mixed one would change nothing
        precision = str(cfg.trainer.precision)
        one_of("trainer.precision", {"32": "32-true", "64": "64-true"}.get(precision, precision), PRECISIONS)
    schemes = build_schemes(cfg, conditions, cfg.get("scheme"))
    if taken := {"model", "untrained"} & schemes.keys():
        raise ValueError(f"the scheme name {taken.pop()} is kept for the model's own row")
    metric = "min_rate" if objective.name == "min_rate" else "sum_rate"
    data = ChannelData(source, cfg.batch_size, cfg.steps_per_epoch, cfg.seed, cfg.get("oversampling", 1))
    learner = _learner(cfg, model, objective, through)
    untrained = through(copy.deepcopy(first_model)).eval()  # as the learner has prepared it

    bounds = conditions.bounds(isinstance(test.true, Downlink))
    schemes |= {name: bound for name, bound in bounds.items() if name not in schemes}
    if not _names_the_schemes(record["groups"], conditions):
        schemes |= _own_solvers(schemes, objective, conditions, test.true.model.has_precoder)
    baselines = {name: schemes[name] for name in (*cfg.baselines, *bounds) if name in schemes}
    curves = LearningCurves(baselines, data.validation, objective.problem.objective.metric, run_dir)
    trainer = build_trainer(cfg, run_dir, [RunRecord(record, data.mark()), curves, HandBack()])
    if trainer.is_global_zero:
        print(f"Test channels: {describe(test.true)}")
        print(f"Training {sum(p.numel() for p in model.parameters()):,} parameters", flush=True)
        if objective.name == "sum_rate" and _seeks_a_null_in_vain(model, test.true):
            print("This model aims near a null, and N is too small for one; try experiment=few_elements", flush=True)
    trainer.fit(learner, data, ckpt_path=resume, weights_only=True)
    if not trainer.is_global_zero:
        return [], math.nan

    save_model(model, run_dir / "model.pt")
    value = evaluate(through(model.cpu()), objective, data.validation)["val/objective"]
    settings = {"steps": int(trainer.callback_metrics["steps"])} | hyperparameters(cfg, *HYPERPARAMETERS)
    schemes = {"model": through(model).eval(), "untrained": untrained, **schemes}
    dashboard = bool(trainer.loggers)
    table = report_comparison(
        schemes,
        test,
        run_dir,
        settings,
        objective.weights,
        source.shape,
        "model",
        metric,
        dashboard,
        conditions.surface,
        device=trainer.strategy.root_device,
        objective=aim if isinstance(aim := objective.problem.objective, OwnObjective) else None,
        runs=common_names(cfg),
    )
    curves.draw(table)
    for logger in trainer.loggers:
        if not isinstance(logger, TensorBoardLogger):  # where the report has put them
            logger.log_hyperparams(settings)
            logger.log_metrics({f"test/{name}": table[0][name] for name in ("sum_rate", "min_rate")}, settings["steps"])
            logger.finalize("success")
    print(f"Validation objective: {value:.4f} ({objective.problem.objective.meaning})")
    table[0] = {**table[0], "val_objective": value}
    return table, value


def _seeks_a_null_in_vain(model: Pipeline, channel: System) -> bool:
    is_crowded = isinstance(channel, Channel) and not channel.flatten()[:1].links().has_room_for_a_null
    return is_crowded and any(isinstance(part, UnrolledAP) for part in model.modules())


def _names_the_schemes(groups: Mapping[str, str], conditions: Conditions) -> bool:
    """The debug run names its one rival, which is a fair one for the paper's own problem alone."""
    is_plain = conditions.surface is None and groups.get("preset") != "preset=train_general"
    is_debug = groups.get("experiment") == "experiment=debug"
    return (is_plain and is_debug) or groups.get("scheme", "+").startswith("scheme=")


def _own_solvers(
    schemes: Mapping[str, Stage], objective: Objective, conditions: Conditions, has_precoder: bool
) -> dict[str, Stage]:
    """risnet's solver for the model's problem, at each effort that the `schemes` lack. Other rivals may not know it."""
    aim = objective.problem.objective
    if isinstance(aim, OwnObjective) and not conditions.pilots:
        own = {"_target_": "risnet.solver", "objective": objective.name, "full_power": False if has_precoder else None}
        return {"maximize": conditions.build({"solver": own})}
    name = aim.name if aim.name in SOLVED else "sum_rate"
    last_stages = (
        list(x.modules())[-1] for x in schemes.values() if not any(isinstance(part, Predictor) for part in x.modules())
    )
    present = {last.effort for last in last_stages if isinstance(last, Recipe) and last.objective == name}
    if aim.aims_at_null or conditions.pilots:  # the effort then makes no difference, or next to none
        efforts = [] if present else ["balanced"]
    else:
        efforts = [effort for effort in ("fast", "balanced") if effort not in present]
    error = {} if name == "nulling" or not conditions.source.csi_error else {"csi_error": conditions.source.csi_error}
    solver = {"_target_": "risnet.solver", "objective": name, **error}
    return {f"{name}_{effort}": conditions.build({"solver": solver | {"effort": effort}}) for effort in efforts}


def _models(cfg: DictConfig, conditions: Conditions, resume: Path | None, downlink: bool) -> tuple[Pipeline, Pipeline]:
    """The model that the config builds, and the one to train.

    They differ only for a resumed run that began from a released model, if this release has put another in its place.
    """
    if cfg.init_from is None:
        model = build_pipeline(plain(cfg.model))
        is_released = "risnet.pretrained" in str(plain(cfg.model))
    else:
        origin = str(cfg.init_from)
        is_released = origin in RELEASED
        model = pretrained(origin) if is_released else read_model(origin, plain(cfg.allow))[0]
    forms = (form.requires_grad_() for form in _forms(model, conditions, cfg.bits, downlink))
    newest = next(forms)
    if resume is None:
        return newest, newest
    stored = read_torch(resume)["risnet"]
    rounds_last = stored["architecture"]["stages"][-1]["class"].endswith("Quantizer")
    for form in chain([newest], forms):
        has_the_weights = _shapes(form.state_dict()) == _shapes(stored["weights"])
        if has_the_weights and isinstance(form.stages[-1], StraightThroughQuantizer) == rounds_last:
            return form, form
    if is_released:
        return newest, read_model(resume, plain(cfg.allow))[0].requires_grad_()
    raise ValueError(f"{resume} holds another model than this config builds")


def _forms(model: Pipeline, conditions: Conditions, bits: int | None, downlink: bool) -> Iterator[Pipeline]:
    """The model on the run's surface: first as a new run keeps it, and then as a stored one may."""
    kept = [stage for stage in model.stages if bits is None or not isinstance(stage, StraightThroughQuantizer)]
    bare = model if len(kept) == len(model.stages) else Pipeline(*kept)
    is_classical = model.works_on_links and not any(isinstance(stage, UnrolledAscent | OnSurface) for stage in kept)
    if bits is not None and conditions.surface == Surface(bits) and is_classical and not downlink:
        yield Pipeline(*kept, StraightThroughQuantizer(bits))  # for pairs, it does all that the surface would
    yield from (conditions.bound(bare), bare)
    if bits is not None:
        yield Pipeline(*kept, StraightThroughQuantizer(bits))
    if conditions.surface is not None and conditions.surface.geometry().is_plain:
        yield Pipeline(OnSurface(Pipeline(*kept), conditions.surface))


def _shapes(weights: dict[str, torch.Tensor]) -> dict[str, torch.Size]:
    return {name: weight.shape for name, weight in weights.items()}


def _learner(cfg: DictConfig, model: Pipeline, objective: Objective, through: Callable[[Stage], Stage]) -> Learner:
    scheduler = dict(plain(cfg.get("scheduler")) or {})
    interval = scheduler.pop("interval", "step")
    return Learner(
        model,
        objective,
        cfg.learning_rate,
        optimizer=_builder("optimizer", plain(cfg.get("optimizer")) or {}),
        scheduler=_builder("scheduler", scheduler) if scheduler else None,
        interval=interval,
        through=through,
        shared=objective.shared,
    )


def _builder(key: str, config: dict[str, Any]) -> Callable[..., Any]:
    if "_target_" not in config:
        raise ValueError(f"{key} needs a _target_, the class to build")
    build: Callable[..., Any] = instantiate(config, _convert_="all", _partial_=True)
    return build
