"""A training run from its config: fit, keep the best weights, and compare them with the classical schemes."""

import logging
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig

from risnet.channels.files.formats import read_torch
from risnet.checks import one_of, whole
from risnet.experiments.data import describe
from risnet.experiments.report import report_comparison
from risnet.experiments.schemes import build_pipeline, build_schemes, build_source, hyperparameters, plain
from risnet.learned.quantizer import StraightThroughQuantizer
from risnet.learned.storage import RELEASED, check_version, load_model, model_entry, pretrained, save_model
from risnet.solvers.pipeline import Pipeline
from risnet.training.callbacks import BaselineLines, ProgressBar, last_checkpoint
from risnet.training.data import ChannelData
from risnet.training.losses import Objective
from risnet.training.module import Learner

PRECISIONS = ("32-true", "64-true")


def train(cfg: DictConfig, run_dir: Path) -> None:
    """Run `risnet-train`. Only the first rank writes and compares."""
    _quieten_lightning()
    precision = str(cfg.trainer.precision)
    one_of("trainer.precision", {"32": "32-true", "64": "64-true"}.get(precision, precision), PRECISIONS)
    whole("trainer.max_epochs", cfg.trainer.max_epochs)  # the learning rate's schedule needs an end
    torch.manual_seed(whole("seed", cfg.seed))
    source, model = build_source(cfg.data), _model(cfg)
    objective = Objective(cfg.objective, plain(cfg.weights), cfg.temperature)
    schemes = build_schemes(cfg, cfg.get("scheme"))
    baselines = {name: schemes[name] for name in cfg.baselines if name in schemes}
    data, test = ChannelData(source, cfg.batch_size, cfg.steps_per_epoch, cfg.seed), source.test()
    learner, resume = Learner(model, objective, cfg.learning_rate), _checkpoint_to_resume(cfg.resume, model)

    callbacks = [last_checkpoint(run_dir), BaselineLines(baselines, data.validation, objective, run_dir)]
    trainer = lightning.Trainer(
        **plain(cfg.trainer),
        logger=instantiate(cfg.logger, save_dir=run_dir),
        callbacks=[*callbacks, ProgressBar()] if cfg.trainer.enable_progress_bar else callbacks,
        default_root_dir=run_dir,
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
        num_sanity_val_steps=0,
        enable_model_summary=False,
    )
    if trainer.is_global_zero:
        print(f"Test channels: {describe(test.true)}")
        print(f"Training {sum(p.numel() for p in model.parameters()):,} parameters")
    trainer.fit(learner, data, ckpt_path=resume, weights_only=True)
    if not trainer.is_global_zero:
        return

    if learner.best["weights"] is not None:
        model.load_state_dict(learner.best["weights"])
    save_model(model, run_dir / "model.pt")
    settings = hyperparameters(cfg, "data", "model", "objective", "learning_rate", "batch_size", "seed")
    settings["steps"] = trainer.global_step
    schemes = {"model": model.cpu().eval(), **schemes}
    report_comparison(schemes, test, run_dir, settings, objective.weights, source.shape)


def _model(cfg: DictConfig) -> Pipeline:
    if cfg.init_from is None:
        model = build_pipeline(cfg.model)
    else:
        origin = str(cfg.init_from)
        model = pretrained(origin) if origin in RELEASED else load_model(origin, plain(cfg.allow))
    if cfg.bits is not None:
        kept = (stage for stage in model.stages if not isinstance(stage, StraightThroughQuantizer))
        model = Pipeline(*kept, StraightThroughQuantizer(cfg.bits))
    return model.requires_grad_().train()


def _checkpoint_to_resume(resume: Any, model: Pipeline) -> Path | None:
    if resume is None:
        return None
    path = Path(str(resume)).expanduser()
    path = path / "checkpoints" / "last.ckpt" if path.is_dir() else path
    content = read_torch(path)
    if not isinstance(content, dict) or "risnet_best" not in content:
        raise ValueError(f"{path} is not a training checkpoint; to start from a model's weights, use init_from")
    check_version(path, content["risnet"])
    if content["risnet"]["architecture"] != model_entry(model)["architecture"]:
        raise ValueError(f"{path} holds another model than this config builds; repeat the first run's overrides")
    return path


def _quieten_lightning() -> None:
    """Drop its advertisements, and the advice that does not apply to these runs."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        ".*LeafSpec.*",
        ".*dirpath has changed.*",
        ".*smaller than the logging interval.*",
        ".*exists and is not empty.*",
    ):
        warnings.filterwarnings("ignore", message)
