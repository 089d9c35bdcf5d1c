"""The key `checkpoint`: which model files it names, and what their schemes are called."""

import glob
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig, ListConfig, OmegaConf

from risnet.support.errors import warn


class Checkpoint(NamedTuple):
    """A model file, and the name that it may share with other runs."""

    path: Path
    name: str


def checkpoints(cfg: DictConfig) -> dict[str, Checkpoint]:
    """By the names of their schemes. The key is a path or a pattern, a list of separate ones, or a dict by name."""
    value = cfg.get("checkpoint") or {}
    if not isinstance(value, DictConfig | dict):
        value = _numbered("checkpoint", _listed(value))
    found = {}
    for name, patterns in value.items():
        paths = [path for pattern in _listed(patterns) for path in _matches(pattern)]
        if not paths or len({path.resolve() for path in paths}) < len(paths):
            raise ValueError(f"the checkpoint {name!s} needs one or more different files, got {patterns}")
        for scheme, path in _numbered(str(name), paths).items():
            if scheme in found:
                raise ValueError(f"two checkpoints would both be called {scheme}; rename one")
            found[scheme] = Checkpoint(path, str(name))
    return found


def common_names(cfg: DictConfig) -> dict[str, str]:
    """For each scheme that is one of several runs under one name, that name. A figure's own names count too."""
    shown = OmegaConf.select(cfg, "figure.plot.names") or {}
    names = {scheme: str(shown.get(scheme, file.name)) for scheme, file in checkpoints(cfg).items()}
    runs = Counter(names.values())
    return {scheme: name for scheme, name in names.items() if runs[name] > 1}


def warn_of_mixed_runs(cfg: DictConfig) -> None:
    """Runs under one name should differ in their seeds alone. Hydra has saved each one's overrides beside it."""
    files, settings = checkpoints(cfg), defaultdict(list)
    for scheme, name in common_names(cfg).items():
        if (saved := files[scheme].path.parent / ".hydra" / "overrides.yaml").is_file():
            settings[name].append(set(re.findall(r"^- (.*=.*)", saved.read_text("utf-8", "replace"), re.MULTILINE)))
    for name, runs in settings.items():
        keys = {override.partition("=")[0].lstrip("'+") for override in set.union(*runs) - set.intersection(*runs)}
        if others := sorted(key for key in keys if not key.endswith("seed")):
            warn(f"the runs of {name} are averaged, but they differ in {', '.join(others)}; give each setting a name")


def reference_among(schemes: Collection[str], cfg: DictConfig) -> str:
    """The scheme that differences are from: a checkpoint, or else the first. One run of several is the last choice."""
    own, runs = checkpoints(cfg), common_names(cfg)
    return min(schemes, key=lambda name: (name in runs, name not in own))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, ListConfig | list) else [] if value is None else [value]


def _numbered(name: str, items: list[Any]) -> dict[str, Any]:
    return {name if len(items) == 1 else f"{name}_{number}": item for number, item in enumerate(items, 1)}


def _matches(pattern: Any) -> list[Path]:
    """Only a star makes a pattern, since brackets and question marks may be part of a name."""
    if isinstance(pattern, ListConfig | DictConfig):
        raise ValueError(f"checkpoint holds {pattern} in place of a path; to group files, write {{NAME: [FILE, ...]}}")
    path = Path(str(pattern)).expanduser()
    if "*" not in str(path) or path.exists():
        return [path]
    if not (matches := sorted(glob.glob(glob.escape(str(path)).replace("[*]", "*")))):  # noqa: PTH207
        raise ValueError(f"no file matches the checkpoint {pattern}")
    return [Path(match) for match in matches]
