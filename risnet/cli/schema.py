"""The types of the commands' settings, and the check that each key is one that something reads.

A command's own keys have a structured config. A section with a `_target_` has the signature of that class.
"""

import difflib
import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, get_args

from hydra.utils import get_object
from omegaconf import MISSING, BooleanNode, DictConfig, ListConfig, OmegaConf, ValidationError

from risnet.experiments.schemes import PILOT_KEYS


@dataclass
class Common:
    data: Any = MISSING
    scheme: Any = None
    checkpoint: Any = None
    allow: Any = ()
    bits: int | None = None
    surface: Any = None


@dataclass
class Compare(Common):
    weights: list[float] | None = None


@dataclass
class Solve(Compare):
    objective: str = MISSING
    effort: str = MISSING
    csi_error: float | None = None
    format: str = MISSING
    corner: str = MISSING
    output: str | None = None
    overwrite: bool = MISSING
    save_channels: bool = MISSING


@dataclass
class Train(Compare):
    model: Any = MISSING
    trainer: Any = MISSING
    optimizer: Any = None
    scheduler: Any = None
    logger: Any = None
    callbacks: Any = None
    objective: str = MISSING
    temperature: float = MISSING
    learning_rate: float = MISSING
    batch_size: int = MISSING
    steps_per_epoch: int = MISSING
    seed: int = MISSING
    init_from: str | None = None
    resume: str | None = None
    baselines: list[str] = field(default_factory=list)


@dataclass
class Figure(Common):
    figure: Any = MISSING
    size: str = MISSING
    ours: bool = MISSING
    points_dir: str = MISSING


@dataclass
class Sweep:
    name: str = MISSING
    measure: Any = MISSING
    trials: Any = None
    axes: Any = MISSING
    plot: Any = MISSING
    schemes: Any = None
    ours: Any = None


@dataclass
class Axis:
    key: str = MISSING
    values: Any = MISSING


SCHEMAS = {"compare": Compare, "solve": Solve, "train": Train, "figure": Figure}
CLASSES = {  # sections that are a class's arguments without naming it
    "trainer": "lightning.Trainer",
    "surface": "risnet.Surface",
    "figure.plot": "risnet.experiments.figures.Plot",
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
        schema = SCHEMAS[command] if not path else Sweep if path == "figure" else None
        schema = Axis if re.fullmatch(r"figure\.axes\.[^.]+", path) else schema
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


def _apply(schema: type, node: DictConfig, path: str) -> list[str]:
    typed = OmegaConf.structured(schema)
    for entry in fields(schema):
        if entry.type is Any or entry.name not in node:
            continue
        try:
            typed[entry.name] = value = node[entry.name]
            if isinstance(value, bool) and entry.type is not bool:
                raise ValidationError
        except ValidationError:
            kind = next((KINDS[t] for t in (entry.type, *get_args(entry.type)[:1]) if t in KINDS), "a list")
            kind = "a list" if entry.name == "baselines" else kind
            raise ValueError(f"{_dotted(path, entry.name)} must be {kind}, got {node[entry.name]!r}") from None
        if typed[entry.name] != value:
            node[entry.name] = typed[entry.name]
    return [entry.name for entry in fields(schema)]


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
