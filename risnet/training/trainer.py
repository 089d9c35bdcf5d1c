"""Build Lightning's `Trainer` from the config's `trainer`, `logger` and `callbacks`."""

import os
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import lightning
from hydra.utils import instantiate
from lightning.pytorch.callbacks import ProgressBar as AnyProgressBar
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig

from risnet.training.callbacks import EpochLines, ProgressBar
from risnet.training.checkpoints import LastCheckpoint
from risnet.training.optimization import with_defaults

DEFAULTS = {"num_sanity_val_steps": 0, "enable_model_summary": False, "use_distributed_sampler": False}


def build_trainer(cfg: DictConfig, run_dir: Path, ours: list[lightning.Callback]) -> lightning.Trainer:
    """A trainer with the callbacks `ours`, and then the user's."""
    arguments = DEFAULTS | {"default_root_dir": run_dir} | instantiate(cfg.trainer, _convert_="all")
    theirs = _listed("trainer.callbacks", arguments.pop("callbacks", None), lightning.Callback)
    theirs += _listed("callbacks", instantiate(cfg.get("callbacks"), _convert_="all"), lightning.Callback)
    if "logger" not in arguments:
        arguments["logger"] = _loggers(cfg.get("logger"), run_dir) or False
    if arguments.get("barebones"):  # which allows no logging, progress or checkpoints
        arguments |= {"logger": False, "log_every_n_steps": 0, "enable_progress_bar": False}
    elif arguments.get("enable_checkpointing") is not False:
        ours = [*ours, LastCheckpoint(run_dir)]
    has_bar = any(isinstance(callback, AnyProgressBar) for callback in theirs)
    if arguments.get("enable_progress_bar") is not False and not has_bar:
        arguments["enable_progress_bar"] = has_bar = sys.stdout.isatty()
        ours = [*ours, ProgressBar()] if has_bar else ours
    ours = [*ours, EpochLines(prints=not has_bar)]
    return lightning.Trainer(**arguments, callbacks=[*ours, *theirs])


def _loggers(config: DictConfig | None, run_dir: Path) -> list[Logger]:
    """One logger, or several under names of the user's choosing. They write to the run directory by default."""
    if not config:
        return []
    entries = [config] if "_target_" in config else [entry for entry in config.values() if entry is not None]
    if not all(isinstance(entry, Mapping) and "_target_" in entry for entry in entries):
        raise ValueError("logger needs a _target_, such as lightning.pytorch.loggers.CSVLogger")
    builders = (instantiate(entry, _convert_="all", _partial_=True) for entry in entries)
    return _listed("logger", [with_defaults(build, **_places(build, run_dir)) for build in builders], Logger)


def _places(build: partial[Logger], run_dir: Path) -> dict[str, str]:
    """Where a logger writes unless it is told. MLflow's store is a database: it cannot share a directory."""
    database = {"tracking_uri": f"sqlite:///{run_dir / 'mlflow.db'}"}
    told = "save_dir" in build.keywords or "MLFLOW_TRACKING_URI" in os.environ
    return {"save_dir": str(run_dir)} | ({} if told else database)


def _listed(key: str, built: Any, kind: type) -> list[Any]:
    """One object, a list of them or a dict of them, as a list. Entries that are set to null are left out."""
    items = built.values() if isinstance(built, dict) else built if isinstance(built, list) else [built]
    objects = [item for item in items if item is not None]
    for item in objects:
        if not isinstance(item, kind):
            raise ValueError(f"each entry of {key} needs the _target_ of a Lightning {kind.__name__}, got {item!r}")
    return objects
