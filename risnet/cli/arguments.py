"""Turn a command line as people type it into one that Hydra's grammar takes."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

PATH_KEYS = (
    "data.path",
    "checkpoint",
    "resume",
    "init_from",
    "output",
    "data.mutual_coupling",
    "surface.states",
    "surface.groups",
    "hydra.run.dir",
    "hydra.sweep.dir",
)
NAME_KEYS = (  # of variables and columns, such as sites{3}.H or power (dBm)
    *(f"data.{role}" for role in ("tx", "rx", "cascaded", "direct", "patterns", "measured")),
    "surface.parameter",
)
OPEN_SECTIONS = ("trainer", "optimizer", "scheduler", "logger", "callbacks")  # any argument of a class may be set
ONE_CLASS = ("optimizer", "scheduler", "logger")
OWN_CONFIGS = {"--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn"}  # which may choose the data
MULTIRUN = {"-m", "--multirun", "hydra.mode=MULTIRUN"}
LABEL_KEY = re.compile(r"\+*figure\.plot\.(title|[xy]_label|names\.\w+)")
OPTIONAL_RIVALS = ("random_rcg", "random_ap_rcg")  # risnet-train runs them if one of their keys is set


def config_directory() -> Path:
    """Where the configs are."""
    return Path(__file__).resolve().parents[1] / "conf"


def for_hydra(command: str, arguments: Sequence[str]) -> list[str]:
    """The arguments of `risnet-COMMAND`, as Hydra must see them to do what they say."""
    sweeping = bool(MULTIRUN & set(arguments))
    arguments = [_quote_path(argument, sweeping) for argument in arguments]
    given = {m[1]: m[2] for argument in arguments if (m := re.fullmatch(r"\+*([\w./]+)=(.*)", argument))}
    added = []
    if "data.path" in given and not given.keys() & {"data", "resume"} and not OWN_CONFIGS & _options(arguments):
        added.append("data=file")
        arguments = [argument.lstrip("+") if argument.startswith("+data.path=") else argument for argument in arguments]
    if command == "train":
        added, arguments = added + _implied_for_training(given), _opened(arguments, given)
    if command == "figure":
        arguments = _for_a_figure(arguments, given)
    first = next((i for i, argument in enumerate(arguments) if "=" in argument and argument[0] != "-"), 0)
    return [*arguments[:first], *added, *arguments[first:]]  # overrides must stand together


def _options(arguments: Sequence[str]) -> set[str]:
    return {argument.partition("=")[0] for argument in arguments if argument.startswith("-")}


def _quote_path(argument: str, sweeping: bool) -> str:
    """Quote a path for Hydra, whose grammar rejects brackets and non-ASCII letters, and splits at commas."""
    key, _, value = argument.partition("=")
    as_meant = value in ("", "null") or value[0] in "'\"" or "${" in value or value[0] + value[-1] == "[]"
    as_meant = as_meant or (key == "checkpoint" and value[0] + value[-1] == "{}")
    if LABEL_KEY.fullmatch(key) and value not in ("", "null") and value[0] not in "'\"":
        return f"{key}={quoted(value)}"
    is_text = key in PATH_KEYS or (key in NAME_KEYS and re.search(r"[^\w.,-]", value))
    if not is_text or as_meant or (sweeping and "," in value):
        return argument
    return f"{key}={quoted(value)}"


def quoted(text: str) -> str:
    """As a string in Hydra's grammar."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + "\\'" * len(m[2]), text)  # only before a quote is \ special
    return f"'{escaped}'"


def _for_a_figure(arguments: Sequence[str], given: Mapping[str, str]) -> list[str]:
    """Any scheme may be renamed. With a launcher and nothing to sweep, the figure's own points are the jobs."""
    arguments = [re.sub(r"^\+*(?=figure\.plot\.names[.=])", "++", argument) for argument in arguments]
    if "hydra/launcher" not in given or "point" in given:
        return arguments
    overrides = [argument for argument in arguments if "=" in argument and argument[0] != "-"]
    with suppress(HydraException):  # Hydra will say what is wrong with them
        if not any(x.is_sweep_override() for x in OverridesParser.create().parse_overrides(overrides)):
            return [argument for argument in arguments if argument not in MULTIRUN]
    return arguments


def _implied_for_training(given: Mapping[str, str]) -> list[str]:
    added = []
    for group in ONE_CLASS:  # another class does not take the default one's arguments
        inline = given.get(group, "").startswith("{")
        if ("_target_" in given[group]) if inline else (f"{group}._target_" in given and group not in given):
            added.append(f"~{group}")
    if "data.path" in given:  # a file has its own sizes
        added += [f"~data.{key}" for key in _generated_keys(given.get("experiment", ""))]
    rivals = [name for name in OPTIONAL_RIVALS if any(key.startswith(f"scheme.{name}.") for key in given)]
    if rivals and not given.keys() & {"scheme", "resume"}:
        added.append(f"+scheme=[{','.join(rivals)}]")
    if given.get("hydra/sweeper") == "optuna" and "hydra.sweeper.direction" not in given:
        added.append("hydra.sweeper.direction=maximize")
    return added


def _generated_keys(experiment: str) -> list[str]:
    """The keys of `data` that one of our experiments sets, but that a file does not have."""
    path, of_a_file = config_directory() / f"experiment/{experiment}.yaml", config_directory() / "data/file.yaml"
    own = yaml.safe_load(path.read_bytes()).get("data", {}) if path.is_file() else {}
    return [key for key in own if key not in yaml.safe_load(of_a_file.read_bytes())]


def _opened(arguments: Sequence[str], given: Mapping[str, str]) -> list[str]:
    """The arguments, with or without a plus wherever Hydra would insist on the other."""
    # On resuming, the keys that exist are those of the run's config, which Hydra has not seen.
    sections = OPEN_SECTIONS + ("data", "model", "scheme") * (given.get("resume", "null") != "null")

    def adapt(argument: str) -> str:
        if match := re.fullmatch(r"\+?(logger|scheduler)=(null|false)", argument, re.IGNORECASE):
            return f"{match[1]}=none"
        if re.match(rf"\+?({'|'.join(sections)})(\.[^=]+=|=\{{)", argument):
            return "++" + argument.lstrip("+")
        return argument.removeprefix("+") if re.match(r"\+(optimizer|scheduler|callbacks)=", argument) else argument

    return [adapt(argument) for argument in arguments]
