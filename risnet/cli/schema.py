"""The types of the commands' settings, and the check that each key is one that something reads.

A command's own keys have their types in a table. A section with a `_target_` has the signature of that class.
"""

import difflib
import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import make_dataclass
from typing import Any, get_args

from hydra.utils import get_object
from omegaconf import BooleanNode, DictConfig, ListConfig, OmegaConf, ValidationError

from risnet.experiments.schemes import PILOT_KEYS


def _keys(untyped: str = "", **types: Any) -> dict[str, Any]:
    return dict.fromkeys(untyped.split(), Any) | types


COMMON = _keys("data scheme checkpoint allow surface", bits=int | None, device=str)
COMPARE = COMMON | _keys(weights=list[float] | None)
PROBLEM = _keys("shared rates")
SCHEMAS = {
    "compare": COMPARE | PROBLEM | _keys("logger", objective=str, workers=int | None),
    "solve": COMPARE
    | PROBLEM
    | _keys(objective=str, effort=str, full_power=bool | None, csi_error=float | None, workers=int | None)
    | _keys(format=str, corner=str | None, output=str | None, overwrite=bool, save_channels=bool),
    "train": COMPARE
    | PROBLEM
    | _keys(
        "model trainer optimizer scheduler logger callbacks",
        objective=str,
        temperature=float,
        learning_rate=float,
    )
    | _keys(batch_size=int, oversampling=int, steps_per_epoch=int, seed=int)
    | _keys(init_from=str | None, resume=str | None, baselines=list[str]),
    "figure": COMMON
    | PROBLEM
    | _keys("figure", size=str, ours=bool, points_dir=str, workers=int | None, point=int | None),
}
SWEEP = _keys("measure trials axes plot schemes ours", name=str)
AXIS = _keys("values", key=str)
CLASSES = {  # sections that are a class's arguments without naming it
    "trainer": "lightning.Trainer",
    "surface": "risnet.Surface",
    "figure.plot": "risnet.plot.sweeps.Plot",
}
# Keys that risnet takes out before it builds the class.
OURS = {"scheduler": ("interval",), "data": PILOT_KEYS}
KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def validate(cfg: DictConfig, command: str, elsewhere: str = "", strict: bool = True) -> None:
    """Convert the settings in place to their types, and with `strict` refuse keys that nothing reads.

    A key that an interpolation mentions, in the config or in the text `elsewhere`, counts as read.
    """
    mentioned = set(re.findall(r"\w+", " ".join(re.findall(r"\$\{[^}]*\}", OmegaConf.to_yaml(cfg) + elsewhere))))
    mentioned |= {"default", "paper"} if command == "figure" else set()  # chosen by ${size}
    for path, node in _sections(cfg):
        schema = SCHEMAS[command] if not path else SWEEP if path == "figure" else None
        schema = AXIS if re.fullmatch(r"figure\.axes\.[^.]+", path) else schema
        known = _apply(schema, node, path) if schema else _apply_signature(node, path)
        if not strict or known is None:
            continue
        for key in map(str, node):
            if key not in known and key not in mentioned and not re.fullmatch(r"_\w+_", key):
                raise ValueError(unknown_key(_dotted(path, key), [_dotted(path, name) for name in known], cfg))


def unknown_key(key: str, siblings: Collection[str], cfg: DictConfig) -> str:
    """The complaint about a key, with the nearest one that exists."""
    if key == "data.path":
        return "data.path needs data=file"
    keys = [*siblings, *(_dotted(path, name) for path, node in _sections(cfg) for name in node if name != "_target_")]
    last = key.rpartition(".")[2]

    def nearness(other: str) -> float:
        initials = "".join(word[:1] for word in other.split("_"))  # lr for learning_rate
        alike = (difflib.SequenceMatcher(None, a, b).ratio() for a, b in ((key, other), (last, other.split(".")[-1])))
        return 3 if initials == key else sum(alike)

    return f"nothing reads the key {key}; the nearest is {max((k for k in keys if k != key), key=nearness)}"


def _dotted(path: str, key: object) -> str:
    return f"{path}.{key}" if path else str(key)


def _sections(node: Any, path: str = "") -> Iterator[tuple[str, DictConfig]]:
    if isinstance(node, DictConfig):
        yield path, node
    for key in list(node) if isinstance(node, DictConfig) else range(len(node)) if isinstance(node, ListConfig) else ():
        if not (OmegaConf.is_missing(node, key) or OmegaConf.is_interpolation(node, key)):
            yield from _sections(node[key], _dotted(path, key))


def _apply(schema: Mapping[str, Any], node: DictConfig, path: str) -> list[str]:
    typed = OmegaConf.structured(make_dataclass("Settings", list(schema.items())))
    for name in (name for name in schema if schema[name] is not Any and name in node):
        try:
            typed[name] = value = node[name]
            if isinstance(value, bool) and schema[name] is not bool:
                raise ValidationError
        except ValidationError:
            kind = "a list" if "list" in str(schema[name]) else KINDS[(*get_args(schema[name]), schema[name])[0]]
            raise ValueError(f"{_dotted(path, name)} must be {kind}, got {node[name]!r}") from None
        if typed[name] != value:
            node[name] = typed[name]
    return list(schema)


def _apply_signature(node: DictConfig, path: str) -> list[str] | None:
    """Turn yes and no into flags where the class takes one. Return its arguments, or None if it takes any."""
    target = node.get("_target_", CLASSES.get(path))
    if target is None:
        return None
    parameters = dict(_parameters(get_object(target)))
    for key in (key for key in node if key in parameters and key in node and isinstance(node[key], str)):
        hint = str(parameters[str(key)].annotation)
        if re.search(r"\bbool\b", hint) or isinstance(parameters[str(key)].default, bool):
            also_text = re.search(r"\b(str|Literal)\b", hint)
            if str(node[key]).lower() in ("yes", "no", "on", "off", "true", "false", *("y", "n") * (not also_text)):
                node[key] = BooleanNode(node[key])._value()
            elif not also_text:
                raise ValueError(f"{path}.{key} must be {KINDS[bool]}, got {node[key]!r}")
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return None
    return [*parameters, *OURS.get(path, ())]


def _parameters(target: Any) -> Iterator[tuple[str, inspect.Parameter]]:
    """A class of ours says in `passes_on` where its further keywords go."""
    try:
        own: Mapping[str, inspect.Parameter] = inspect.signature(
            target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
        ).parameters
    except (TypeError, ValueError):
        own = {"any": inspect.Parameter("any", inspect.Parameter.VAR_KEYWORD)}
    onward = getattr(target, "passes_on", ())
    for name, parameter in own.items():
        if name != "self" and not (onward and parameter.kind is parameter.VAR_KEYWORD):
            yield name, parameter
    for further in onward:
        yield from _parameters(further)
