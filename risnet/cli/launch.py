"""What the four commands share: finding the configs, running a job, and failing in one line."""

import logging
import multiprocessing
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, OmegaConfBaseException

from risnet.cli.arguments import config_directory, for_hydra
from risnet.cli.hydra_fixes import mended_hydra
from risnet.cli.presets import presets_for
from risnet.cli.runs import Result
from risnet.cli.schema import unknown_key, validate
from risnet.cli.unused_settings import warn_of_unused_settings
from risnet.experiments.workers import end_with_parent
from risnet.support.errors import READERS
from risnet.version import __version__

Job = Callable[[DictConfig, Path], Result]

USER_ERRORS = (
    ValueError,
    TypeError,
    OSError,
    ImportError,
    FloatingPointError,
    BrokenExecutor,
    HydraException,
    OmegaConfBaseException,
)


def launch(config_name: str, job: Job) -> None:
    """Run `job` as a Hydra application."""
    if "--version" in sys.argv:
        print(f"risnet {__version__}")
        raise SystemExit(0)
    sys.argv[1:] = for_hydra(config_name, sys.argv[1:])

    @hydra.main(config_path=str(config_directory()), config_name=config_name, version_base="1.3")
    def task(cfg: DictConfig) -> Result:
        return _run(config_name, job, cfg)

    with mended_hydra(partial(presets_for, config_name)):
        try:
            task()
        except (HydraException, OmegaConfBaseException, OSError, BrokenExecutor) as error:
            if os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            raise SystemExit(f"error: {_one_line(error)}") from None
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            sys.excepthook = _without_a_traceback  # Python still ends by the signal, which tells a shell's loop to stop
            raise


def _without_a_traceback(kind: type[BaseException], *details: Any) -> None:
    if not issubclass(kind, KeyboardInterrupt):
        sys.__excepthook__(kind, *details)


def _run(command: str, job: Job, cfg: DictConfig) -> Result:
    settings = HydraConfig.get()
    runtime = settings.runtime
    if multiprocessing.current_process().name.startswith("Loky"):  # a job of the joblib launcher
        end_with_parent(os.getppid())
    # A user's own classes may sit in the working directory, or beside their configs.
    sys.path += [runtime.cwd, *(s.path for s in runtime.config_sources if s.provider == "command-line")]
    try:
        with warnings.catch_warnings(), _printing_what_is_read():
            warnings.showwarning = _show_warning
            if cfg.get("resume") is None:  # a resumed run's config is checked once it is known
                validate(cfg, command, OmegaConf.to_yaml(settings))
            warn_of_unused_settings(cfg, command, settings.overrides.task)
            if command in ("compare", "figure"):
                _settle_bits(cfg, settings.overrides.task)
            return job(cfg, Path(runtime.output_dir))
    except Exception as error:
        misconfigured = type(error).__name__ == "MisconfigurationException"  # Lightning's, which may not be loaded
        brief = os.environ.get("HYDRA_FULL_ERROR") != "1" and (isinstance(error, USER_ERRORS) or misconfigured)
        message = f"error: {_one_line(error)}"
        if settings.mode == RunMode.MULTIRUN:  # the other jobs go on
            print(message if brief else traceback.format_exc(), file=sys.stderr)
            return Result(error=_one_line(error) or type(error).__name__)
        if brief:
            raise SystemExit(message) from None
        raise


@contextmanager
def _printing_what_is_read() -> Iterator[None]:
    """Print what the readers took each column for. A job may read a file several times, but it is told once."""
    told = set()

    def show(record: logging.LogRecord) -> bool:
        if (message := record.getMessage()) not in told:
            told.add(message)
            print(message)
        return False  # Hydra would print it again

    level = READERS.level
    READERS.setLevel(logging.INFO)
    READERS.addFilter(show)
    try:
        yield
    finally:
        READERS.removeFilter(show)
        READERS.setLevel(level)


def _settle_bits(cfg: DictConfig, overrides: Sequence[str]) -> None:
    """`bits` is short for `surface.bits`, except where the schemes name it, to be compared with continuous ones."""
    typed = any(override.lstrip("+").startswith("bits=") for override in overrides)
    if typed and "${bits}" not in OmegaConf.to_yaml(cfg):
        if cfg.surface.bits not in (None, cfg.bits):
            raise ValueError(f"bits={cfg.bits} contradicts surface.bits={cfg.surface.bits}")
        cfg.surface.bits = cfg.bits
    elif not typed and cfg.surface.bits is not None:
        cfg.bits = "${surface.bits}"


def typed_keys() -> list[str]:
    """Those that the command line of this job sets."""
    return [override.lstrip("+").partition("=")[0] for override in HydraConfig.get().overrides.task]


def stated_objective(cfg: DictConfig) -> str | None:
    """Without weights, the default one states nothing, so that a checkpoint keeps its own."""
    is_stated = cfg.objective != "sum_rate" or "objective" in typed_keys() or cfg.get("weights") is not None
    return str(cfg.objective) if is_stated else None


def _one_line(error: BaseException) -> str:
    if isinstance(error, BrokenExecutor):
        return "a worker process was killed, perhaps for lack of memory; try fewer workers"
    cause = error.__cause__
    if isinstance(cause, ConfigAttributeError) and "Could not override" in str(error) and cause.parent_node is not None:
        return unknown_key(str(error).split("'")[1], (), cause.parent_node._get_root())
    while isinstance(error, InstantiationException) and error.__cause__:
        error = error.__cause__
    return " ".join(str(error).partition("Config search path:")[0].split())


def _show_warning(message: Warning | str, *context: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
