"""A model as plain settings, and back. A file is not trusted: it is checked before anything is built from it."""

import importlib
import inspect
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from torch import nn

from risnet.learned.head import SurfaceHead
from risnet.solvers.composition.boundary import Bound
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.core.stage import Stage
from risnet.support.errors import warn
from risnet.surfaces.surface import Surface

MAX_STAGES = 256
MAX_WORK = 10**6  # a stage's fixed steps, times the starts of the stages around it
FIXED_WORK = ("steps", "rounds", "starts", "subsets", "draws", "inner_iterations")
LIMITS = {"depth": 64, "moves": 10**6, "max_iterations": 10**9}
STAGE_NAMES: dict[str, type[Stage]] = {}  # earlier names of stages, which files may still use


@cache
def our_stages() -> dict[str, type[nn.Module]]:
    """risnet's stages and its head, by the name that files give them, whichever module they are in."""

    def family(cls: type[Stage]) -> Iterator[type[Stage]]:
        yield cls
        for child in cls.__subclasses__():
            yield from family(child)

    ours: list[type[nn.Module]] = [SurfaceHead, *family(Stage)]
    return {**STAGE_NAMES, **{cls.__name__: cls for cls in ours if cls.__module__.startswith("risnet.")}}


def describe(value: Any) -> Any:
    """A module, or one of its settings, as dicts, lists, numbers and strings."""
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(item) for item in value]
    if isinstance(value, nn.Module):
        cls = type(value)
        name = f"risnet.{cls.__name__}" if cls in our_stages().values() else f"{cls.__module__}.{cls.__qualname__}"
        if isinstance(value, Pipeline):
            problem = describe(value.settings()) if isinstance(value, Bound) else {}
            name = "risnet.Pipeline" if isinstance(value, Bound) and not problem else name
            return {"class": name, "stages": describe(value.stages)} | ({"settings": problem} if problem else {})
        return {"class": name, "settings": describe(getattr(value, "settings", dict)())}
    value = value.settings() if isinstance(value, Surface) else value
    if isinstance(value, Mapping):
        return {key: describe(item) for key, item in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise ValueError(f"a model's settings must be plain numbers, strings, lists and dicts, got {value!r}")


def build(value: Any, allow: Collection[str]) -> Any:
    """The inverse of `describe`. Only risnet's stages, and the classes and functions named in `allow`, are imported."""
    if isinstance(value, list):
        return [build(item, allow) for item in value]
    if not isinstance(value, dict):
        return value
    if "class" not in value:
        return {key: build(item, allow) for key, item in value.items()}
    cls, settings = _class_named(value["class"], allow), build(value.get("settings", {}), allow)
    if "." in str(objective := settings.get("objective", "")) and objective not in allow:  # it would be imported
        advice = f"the model uses the objective {objective}; if you trust it, add '{objective}' to allow"
        if cls is not Bound:
            raise ValueError(advice)
        warn(f"{advice}. Until then, a precoder that the model leaves open serves the sum rate")
        settings["objective"] = None
    names = list(inspect.signature(cls.__init__).parameters.values())[1:]
    last = next((i for i, name in enumerate(names) if name.kind is name.VAR_POSITIONAL and name.name in settings), None)
    if last is None:
        return cls(*build(value.get("stages", []), allow), **settings)
    *leading, rest = (settings.pop(name.name) for name in names[: last + 1])
    return cls(*leading, *rest, **settings)


def is_ours(architecture: Any) -> bool:
    """Whether it names risnet's stages alone."""
    return all(_short_name(stage["class"]) for stage, _ in _stages(architecture))


def check_limits(architecture: Any) -> None:
    """Refuse settings that would take unreasonable time or memory."""
    for count, (stage, work) in enumerate(_stages(architecture), 1):
        if count > MAX_STAGES:
            raise ValueError(f"the model has more stages than the limit of {MAX_STAGES}")
        settings = stage.get("settings", {}) if _short_name(stage["class"]) else {}
        for name, value in settings.items():
            limit = MAX_WORK if name in FIXED_WORK else LIMITS.get(name)
            if limit and isinstance(value, int) and (work if name in FIXED_WORK else value) > limit:
                raise ValueError(f"{name}={value} in {stage['class']} is over the limit of {limit:,}")


def _stages(value: Any, work: int = 1) -> Iterator[tuple[dict[str, Any], int]]:
    """Every described module, with the product of the `FIXED_WORK` settings in it and around it."""
    if isinstance(value, dict) and "class" in value:
        for name in FIXED_WORK:
            factor = value.get("settings", {}).get(name)
            work *= factor if isinstance(factor, int) and factor > 1 else 1
        yield value, work
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _stages(item, work)


def _short_name(name: str) -> str | None:
    short = name.rpartition(".")[2]
    return short if name.startswith("risnet.") and short in our_stages() else None


def _class_named(name: str, allow: Collection[str]) -> Any:
    if short := _short_name(name):
        return our_stages()[short]
    if name not in allow:
        raise ValueError(f"the model uses the class {name}; if you trust it, pass allow=['{name}']")
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)
