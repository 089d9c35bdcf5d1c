"""Turn the config's descriptions of schemes and data into objects."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from risnet.experiments.data import Source
from risnet.learned.storage import load_model
from risnet.solvers.pipeline import Pipeline


def plain(value: Any) -> Any:
    """A config value as ordinary lists, dicts and numbers."""
    return OmegaConf.to_container(value, resolve=True, throw_on_missing=True) if OmegaConf.is_config(value) else value


def build_source(data: DictConfig) -> Source:
    """The run's channels."""
    if OmegaConf.is_missing(data, "path"):
        raise ValueError("data=file needs data.path=FILE")
    source: Source = instantiate(data, _convert_="all")
    return source


def build_pipeline(stages: Mapping[str, Any]) -> Pipeline:
    """A scheme or a model: named stages, in order. A stage that is set to null is left out."""
    for name, stage in stages.items() if isinstance(stages, Mapping) else [("", stages)]:
        if stage is not None and not (isinstance(stage, Mapping) and "_target_" in stage):
            raise ValueError(f"a scheme or model is named stages that each have a _target_, but has {name}: {stage}")
    return Pipeline(*(instantiate(stage, _convert_="all") for stage in stages.values() if stage is not None))


def build_schemes(cfg: DictConfig, *groups: Mapping[str, Any] | None) -> dict[str, Pipeline]:
    """The schemes of the given config groups, then those of `cfg.checkpoint`, by name."""
    schemes = {
        str(name): build_pipeline(stages)
        for group in groups
        for name, stages in (group or {}).items()
        if stages is not None
    }
    paths = checkpoint_paths(cfg)
    for number, path in enumerate(paths, 1):
        schemes["checkpoint" if len(paths) == 1 else f"checkpoint_{number}"] = load_model(path, plain(cfg.allow))
    return schemes


def checkpoint_paths(cfg: DictConfig) -> list[Path]:
    """`cfg.checkpoint`, which may be null, one path or a list of them."""
    value = plain(cfg.get("checkpoint")) or []
    return [Path(str(path)).expanduser() for path in (value if isinstance(value, list) else [value])]


def hyperparameters(cfg: DictConfig, *keys: str) -> dict[str, Any]:
    """The settings under `keys`, flattened to the dotted names and simple values that TensorBoard takes."""

    def flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from [(name, item.rpartition(".")[2])] if key == "_target_" else flatten(f"{name}.{key}", item)
        elif value is not None:
            yield name, str(value) if isinstance(value, list) else value

    return dict(pair for key in keys for pair in flatten(key, plain(cfg.get(key))))
