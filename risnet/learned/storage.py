"""Model files: plain settings and tensors, read without unpickling anything else."""

import importlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from risnet.channels.files.atomic import atomic_write
from risnet.channels.files.formats import read_torch
from risnet.checks import one_of
from risnet.learned.initializer import LearnedInit
from risnet.learned.mlp import MLPInit
from risnet.learned.quantizer import StraightThroughQuantizer
from risnet.learned.unrolled import UnrolledAP
from risnet.solvers.error_aware import ErrorAware
from risnet.solvers.initializers import EigenInit, RandomInit
from risnet.solvers.pipeline import Pipeline

FORMAT_VERSION = 1
RELEASED = ("sum_rate", "min_rate")
_OURS = (
    EigenInit,
    ErrorAware,
    LearnedInit,
    MLPInit,
    Pipeline,
    RandomInit,
    StraightThroughQuantizer,
    UnrolledAP,
)
_CLASSES: dict[str, type[nn.Module]] = {f"risnet.{cls.__name__}": cls for cls in _OURS}


def pretrained(name: str) -> Pipeline:
    """A released model, "sum_rate" or "min_rate", as a stage. It serves any K and N.

    Like `load_model`, it returns a new copy that is frozen and in evaluation mode.
    """
    return load_model(Path(__file__).parent / "weights" / f"{one_of('name', name, RELEASED)}.pt")


def load_model(path: str | Path, allow: Collection[str] = ()) -> Pipeline:
    """Read a model file or a training checkpoint as a stage.

    The model is frozen and in evaluation mode; call `.requires_grad_().train()` to train it further.

    Args:
        path: a `model.pt` or a `.ckpt` from `risnet-train`, or a file from `save_model`.
        allow: the full names of your own classes in it, such as "my_init.MyInit". Building one runs its
            code, so a file cannot ask for that by itself.
    """
    content = read_torch(Path(path))
    entry = content.get("risnet") if isinstance(content, dict) else None
    if not isinstance(entry, dict) or not {"format_version", "architecture", "weights"} <= entry.keys():
        raise ValueError(f"{path} is not a risnet model or checkpoint")
    check_version(path, entry)
    with _without_side_effects():
        try:
            model = _build(entry["architecture"], allow)
            model.load_state_dict(entry["weights"], assign=True)
        except (KeyError, TypeError, RuntimeError) as error:
            raise ValueError(f"{path} does not match the model that it describes: {error}") from error
    return (model if isinstance(model, Pipeline) else Pipeline(model)).requires_grad_(False).eval()


def save_model(model: nn.Module, path: str | Path, overwrite: bool = False) -> None:
    """Write a model for `load_model`.

    A module of your own needs a method `settings()` that returns its constructor's arguments, unless it
    takes none.
    """
    with atomic_write(path, overwrite) as temporary, temporary.open("wb") as file:
        torch.save({"risnet": model_entry(model)}, file)


def model_entry(model: nn.Module) -> dict[str, Any]:
    """What a model file or a checkpoint holds under the key "risnet"."""
    weights = {name: tensor.detach().cpu() for name, tensor in model.state_dict().items()}
    return {"format_version": FORMAT_VERSION, "architecture": _describe(model), "weights": weights}


def check_version(path: str | Path, entry: Mapping[str, Any]) -> None:
    """Refuse a model that a later risnet wrote."""
    if entry["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {entry['format_version']}, and this risnet reads {FORMAT_VERSION}; upgrade it"
        )


@contextmanager
def _without_side_effects() -> Iterator[None]:
    """Leave the global random state alone, and make ordinary tensors even inside inference mode."""
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        yield


def _describe(value: Any) -> Any:
    if isinstance(value, nn.Module):
        cls = type(value)
        name = f"risnet.{cls.__name__}" if cls in _OURS else f"{cls.__module__}.{cls.__qualname__}"
        if isinstance(value, Pipeline):
            return {"class": name, "stages": [_describe(stage) for stage in value.stages]}
        settings = getattr(value, "settings", dict)
        return {"class": name, "settings": _describe(settings())}
    if isinstance(value, Mapping):
        return {key: _describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise ValueError(f"a model's settings must be plain numbers, strings, lists and dicts, got {value!r}")


def _build(value: Any, allow: Collection[str]) -> Any:
    if isinstance(value, list):
        return [_build(item, allow) for item in value]
    if not isinstance(value, dict):
        return value
    if "class" not in value:
        return {key: _build(item, allow) for key, item in value.items()}
    name = value["class"]
    if name in _CLASSES:
        cls = _CLASSES[name]
    elif name in allow:
        module, _, attribute = name.rpartition(".")
        cls = getattr(importlib.import_module(module), attribute)
    else:
        raise ValueError(f"the model uses the class {name}; if you trust it, pass allow=['{name}']")
    return cls(*_build(value.get("stages", []), allow), **_build(value.get("settings", {}), allow))
