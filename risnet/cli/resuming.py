"""The config of a resumed run: the first run's own, with the overrides that do not contradict it."""

import copy
import sys
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import BooleanNode, DictConfig, OmegaConf

from risnet.cli.config_safety import is_sealed, refuse_risks, sealed
from risnet.files.formats import read_torch
from risnet.learned.storage import check_version
from risnet.surfaces.surface import Surface, as_surface

Config = dict[str, Any]
Record = dict[str, Any]  # what a checkpoint keeps of its run's command: config, groups, directories and seal

# These may change on resuming. Any other key shaped the weights or the optimizer's state.
FREE = ("device", "trainer", "logger", "callbacks", "scheme", "baselines", "checkpoint", "allow", "resume")
FREE_DATA = ("data.path", "data.samples")
FIXED_TRAINER = ("trainer.accumulate_grad_batches", "trainer.limit_train_batches")
# How a run was trained whose checkpoint has no record, whatever its config holds under these keys.
UNRECORDED = {
    "optimizer": {"_target_": "torch.optim.Adam", "lr": "${learning_rate}", "betas": [0.9, 0.99]},
    "scheduler": {"_target_": "risnet.training.warm_cosine", "warm_up": 0.03},
    "callbacks": {},
    "shared": None,
}
EMPTY_GROUPS = ("scheme", "logger", "scheduler", "callbacks")  # a run that chose none of these has no such key
ABSENT: Any = "(not set)"


def plan(cfg: DictConfig) -> tuple[DictConfig, Record, Path | None]:
    """The config to train with, the record for its checkpoints, and the checkpoint to go on from."""
    settings, typed = HydraConfig.get(), _raw(cfg)
    runtime = settings.runtime
    groups, keys = _split(list(settings.overrides.task))
    directories = [runtime.cwd, *(s.path for s in runtime.config_sources if s.provider == "command-line")]
    if cfg.resume is None:
        return cfg, sealed({"config": typed, "groups": groups, "directories": directories}), None

    path = Path(str(cfg.resume)).expanduser()
    path = path / "checkpoints" / "last.ckpt" if path.is_dir() else path
    first = _record_of(path, typed)
    is_own = is_sealed(first)
    newer = {key: value for key, value in typed.items() if key not in EMPTY_GROUPS}  # keys that the run predates
    predates_sharing = "shared" not in first["config"]
    saved = newer | first["config"] | ({"shared": None} if predates_sharing else {}) | {"resume": str(path)}
    saved["surface"] = dict.fromkeys(typed.get("surface") or ()) | (first["config"].get("surface") or {})
    saved |= {} if is_own else {"allow": typed["allow"]}
    saved["trainer"].pop("max_time", None)  # it limited that process, not the run
    if "path" in saved["data"] and (there := Path(first["directories"][0], str(saved["data"]["path"]))).exists():
        saved["data"]["path"] = str(there)

    config = copy.deepcopy(saved)
    changes = _changes(_composed(first["groups"]), _composed(first["groups"] | groups)) if _new(groups, first) else ()
    for key, value in chain(changes, ((key, _select(typed, key)) for key in keys)):
        _assign(config, key, value)
    for key in (key for key in keys if isinstance(_select(saved, key), bool) and isinstance(_select(config, key), str)):
        _assign(config, key, BooleanNode(_select(config, key))._value())  # as the first run's was
    for key, value in sorted(_changes(_resolved(saved), _resolved(config)), key=lambda change: change[0] not in keys):
        if key in FIXED_TRAINER or not (key.split(".")[0] in FREE or key in FREE_DATA):
            raise ValueError(
                f"{key}={value} contradicts the run, whose value is {_select(_resolved(saved), key)}; "
                f"leave it out, or start a new run from these weights with init_from={path}"
            )
    if is_own:
        sys.path += first["directories"]
        directories += [directory for directory in first["directories"] if directory not in directories]
    else:
        refuse_risks(config, typed, path)
    record = {"config": config, "groups": first["groups"] | groups, "directories": directories}
    record["surface"] = _trained_surface(path, first, config, keys)
    record["splits_subcarriers"] = predates_sharing or first.get("splits_subcarriers", False)
    resumed = OmegaConf.create(config)
    OmegaConf.set_struct(resumed, True)
    return resumed, sealed(record), path


def _trained_surface(path: Path, first: Record, config: Config, keys: Sequence[str]) -> Config | None:
    """The surface that the run was trained on, from its checkpoint. Its files are read only if they are named again."""
    outermost = read_torch(path)["risnet"]["architecture"]["stages"][0]
    in_model = outermost["settings"]["surface"] if outermost["class"] == "risnet.OnSurface" else None
    stored = first.get("surface") or (in_model if any(config["surface"].values()) else None)
    named_again = [name for name in ("states", "groups") if f"surface.{name}" in keys]
    if stored and named_again:
        now = (as_surface(_resolved(config)["surface"]) or Surface()).settings()
        for name in (name for name in named_again if now[name] != stored[name]):
            raise ValueError(f"surface.{name} no longer holds what the run was trained on; leave it out")
    return stored


def _record_of(path: Path, typed: Config) -> Record:
    """A checkpoint's own record, else what Hydra saved beside it, else what the checkpoint itself shows."""
    content = read_torch(path)
    if not isinstance(content, dict) or not {"risnet", "risnet_best", "optimizer_states"} <= content.keys():
        raise ValueError(f"{path} is not a training checkpoint; to start from a model's weights, use init_from")
    check_version(path, content["risnet"])
    if "risnet_run" in content:
        return dict(content["risnet_run"])
    beside = path.resolve().parent.parent / ".hydra"
    if (beside / "config.yaml").is_file():
        config = _raw(OmegaConf.load(beside / "config.yaml"))
        groups = _split(_raw(OmegaConf.load(beside / "overrides.yaml")))[0]
        directory = OmegaConf.select(OmegaConf.load(beside / "hydra.yaml"), "hydra.runtime.cwd")
        groups = {key: override for key, override in groups.items() if key not in UNRECORDED}
        return {"config": config | UNRECORDED, "groups": groups, "directories": [directory], "splits_subcarriers": True}
    config = typed | UNRECORDED | {"learning_rate": content["optimizer_states"][0]["param_groups"][0]["initial_lr"]}
    if typed["init_from"] is None:
        names = chain((name for name, stage in typed["model"].items() if stage), (f"stage_{i}" for i in count()))
        stages = zip(names, content["risnet"]["architecture"]["stages"], strict=False)
        config["model"] = typed["model"] | {name: _as_config(stage, typed["model"].get(name)) for name, stage in stages}
    groups = _split(list(HydraConfig.get().overrides.task))[0]
    return {"config": config, "groups": groups, "directories": ["."], "splits_subcarriers": True}


def _as_config(stage: Config, typed: Config | None) -> Config:
    """A stored stage's settings, if the command line's are for the same class. Only nested stages come from those."""
    if typed is not None and typed.get("_target_") == stage["class"]:
        stored = {key: typed.get(key) if isinstance(value, dict) else value for key, value in stage["settings"].items()}
        return {"_target_": stage["class"], **stored}
    return typed or {"_target_": stage["class"], **stage.get("settings", {})}


def _split(overrides: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The overrides that choose from a group, by group; and the keys that the others set."""
    loader, groups, keys = GlobalHydra.instance().config_loader(), {}, []
    for text, override in zip(overrides, OverridesParser.create().parse_overrides(list(overrides)), strict=True):
        key = override.key_or_group
        if loader.get_group_options(key) and not isinstance(override.value(), dict):
            groups[key] = text
        else:
            keys.append(key)
    return groups, keys


def _new(groups: Mapping[str, str], first: Record) -> bool:
    return any(first["groups"].get(group) != override for group, override in groups.items())


def _composed(groups: Mapping[str, str]) -> Config:
    return _raw(compose(HydraConfig.get().job.config_name, list(groups.values())))


def _changes(before: Config, after: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted keys at which `after` differs, with its values."""
    for key in before | after:
        old, new = before.get(key, ABSENT), after.get(key, ABSENT)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(old, new, f"{prefix}{key}.")
        elif old != new:
            yield f"{prefix}{key}", new


def _select(config: Any, key: str) -> Any:
    for part in key.split("."):
        config = config.get(part, ABSENT) if isinstance(config, dict) else ABSENT
    return config


def _assign(config: Config, key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for part in parents:
        if not isinstance(config.get(part), dict):
            config[part] = {}
        config = config[part]
    if value is ABSENT:
        config.pop(last, None)
    else:
        config[last] = value


def _raw(cfg: Any) -> Any:
    return OmegaConf.to_container(cfg, resolve=False)


def _resolved(config: Config) -> Any:
    return OmegaConf.to_container(OmegaConf.create(config), resolve=True)
