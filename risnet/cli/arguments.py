"""Turn a command line as people type it into one that Hydra's grammar takes."""

import re
from collections.abc import Sequence

PATH_KEYS = ("data.path", "checkpoint", "resume", "init_from", "output")
OPEN_SECTIONS = ("trainer", "optimizer", "scheduler", "logger", "callbacks")  # any argument of a class may be set
ONE_CLASS = ("optimizer", "scheduler", "logger")
OPTIONAL_RIVALS = ("random_rcg", "random_ap_rcg")  # risnet-train runs them if one of their keys is set


def for_hydra(command: str, arguments: Sequence[str]) -> list[str]:
    """The arguments of `risnet-COMMAND`, as Hydra must see them to do what they say."""
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    arguments = [_quote_path(argument, sweeping) for argument in arguments]
    return _for_training(arguments) if command == "train" else arguments


def _quote_path(argument: str, sweeping: bool) -> str:
    """Quote a path for Hydra, whose grammar rejects brackets and non-ASCII letters, and splits at commas."""
    key, _, value = argument.partition("=")
    as_meant = value in ("", "null") or value[0] in "'\"" or value.startswith("${") or value[0] + value[-1] == "[]"
    if key not in PATH_KEYS or as_meant or (sweeping and "," in value):
        return argument
    escaped = value.replace("'", "\\'")
    return f"{key}='{escaped}'"


def _for_training(arguments: list[str]) -> list[str]:
    given = {m[1]: m[2] for argument in arguments if (m := re.fullmatch(r"\+*([\w./]+)=(.*)", argument))}
    # On resuming, the keys that exist are those of the run's config, which Hydra has not seen.
    sections = OPEN_SECTIONS + ("data", "model", "scheme") * (given.get("resume", "null") != "null")
    added = []
    for group in ONE_CLASS:  # another class does not take the default one's arguments
        inline = given.get(group, "").startswith("{")
        if ("_target_" in given[group]) if inline else (f"{group}._target_" in given and group not in given):
            added.append(f"~{group}")
    if "scheme" not in given and "scheme" not in sections:
        rivals = [name for name in OPTIONAL_RIVALS if any(key.startswith(f"scheme.{name}.") for key in given)]
        added += [f"+scheme=[{','.join(rivals)}]"] * bool(rivals)
    if given.get("hydra/sweeper") == "optuna" and "hydra.sweeper.direction" not in given:
        added.append("hydra.sweeper.direction=maximize")

    def adapt(argument: str) -> str:
        if match := re.fullmatch(r"\+?(logger|scheduler)=(null|false)", argument, re.IGNORECASE):
            return f"{match[1]}=none"
        if re.match(rf"\+?({'|'.join(sections)})(\.[^=]+=|=\{{)", argument):
            return "++" + argument.lstrip("+")
        return argument.removeprefix("+") if re.match(r"\+(optimizer|scheduler|callbacks)=", argument) else argument

    first = next((i for i, argument in enumerate(arguments) if "=" in argument and argument[0] != "-"), 0)
    return [*arguments[:first], *added, *map(adapt, arguments[first:])]  # overrides must stand together
