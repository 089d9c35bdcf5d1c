"""What the four commands share: finding the configs, reading arguments, and failing in one line."""

import codecs
import io
import os
import sys
import warnings
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra._internal.core_plugins import file_config_source
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

Job = Callable[[DictConfig, Path], None]

PATH_KEYS = ("data.path", "checkpoint", "resume", "init_from", "output")
RESULTS = ("results.csv", "model.pt", "checkpoints", "tensorboard")
USER_ERRORS = (
    ValueError,
    TypeError,
    OSError,
    ImportError,
    FloatingPointError,
    HydraException,
    OmegaConfBaseException,
)


def config_directory() -> Path:
    """`conf/`: inside the package when installed from a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def launch(config_name: str, job: Job) -> None:
    """Run `job` as a Hydra application."""
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(sys.argv))
    sys.argv[1:] = [quote_path(argument, sweeping) for argument in sys.argv[1:]]
    _read_yaml_tolerantly()

    @hydra.main(config_path=str(config_directory()), config_name=config_name, version_base="1.3")
    def task(cfg: DictConfig) -> None:
        _run(job, cfg)

    task()


def quote_path(argument: str, sweeping: bool) -> str:
    """Quote a path for Hydra, whose grammar rejects brackets and non-ASCII letters, and splits at commas."""
    key, _, value = argument.partition("=")
    as_meant = value in ("", "null") or value[0] in "'\"" or value.startswith("${") or value[0] + value[-1] == "[]"
    if key not in PATH_KEYS or as_meant or (sweeping and "," in value):
        return argument
    escaped = value.replace("'", "\\'")
    return f"{key}='{escaped}'"


def _read_yaml_tolerantly() -> None:
    """Let Hydra read YAML as Windows and editors save it.

    Behind a byte-order mark, a comment or `---`, Hydra overlooks `# @package` and silently misplaces the
    file's keys. It has no hook for this, so its file reader gets an `open` of ours.
    """

    def open_config(path: str, encoding: str) -> io.StringIO:
        data = Path(path).read_bytes()
        try:
            text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
            yaml.compose(text)
        except (UnicodeDecodeError, yaml.YAMLError) as error:
            raise SystemExit(f"error: {path} is not valid YAML in UTF-8: {_one_line(error)}") from None
        preamble = takewhile(lambda line: line.startswith(("#", "---")) or line.isspace(), text.splitlines(True))
        header = next((line for line in preamble if line.lstrip("# ").startswith("@package ")), "")
        return io.StringIO(header + text, newline=None)

    vars(file_config_source)["open"] = open_config


def _run(job: Job, cfg: DictConfig) -> None:
    runtime = HydraConfig.get().runtime
    run_dir = Path(runtime.output_dir)
    # A user's own classes may sit in the working directory, or beside their configs.
    sys.path += [runtime.cwd, *(s.path for s in runtime.config_sources if s.provider == "command-line")]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            first_rank = all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID"))
            if first_rank and any((run_dir / name).exists() for name in RESULTS):
                raise FileExistsError(f"{run_dir} holds an earlier run; choose another hydra.run.dir")
            job(cfg, run_dir)
    except Exception as error:
        misconfigured = type(error).__name__ == "MisconfigurationException"  # Lightning's, which may not be loaded
        if os.environ.get("HYDRA_FULL_ERROR") == "1" or not (isinstance(error, USER_ERRORS) or misconfigured):
            raise
        raise SystemExit(f"error: {_one_line(error)}") from None


def _one_line(error: BaseException) -> str:
    while isinstance(error, InstantiationException) and error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split())


def _show_warning(message: Warning | str, *context: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
