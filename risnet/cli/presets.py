"""The default model and schemes are for pairs. Other problems have defaults of their own, which the config picks."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from risnet.cli.arguments import config_directory
from risnet.files.coupling import ROLE as COUPLING
from risnet.files.reading import holds
from risnet.files.writing import AXIS_NAMES, DOWNLINK_MARK, MIMO_MARK, MIMO_PAIRS_MARK
from risnet.pilots.radios.feedback import POWERS

CHOSEN_LATER = re.compile(r"[+~]*(model|scheme)\.")  # such keys may belong to a model or scheme that the preset brings


def presets_for(command: str, overrides: Sequence[str], compose: Callable[[list[str]], DictConfig]) -> list[str]:
    """The overrides that give the problem its defaults, wherever the problem was set: by a key, or in a config file.

    A model or schemes that the user has chosen stay. A sweep gets the defaults of its first job.
    """
    typed = {override.lstrip("+").partition("=")[0] for override in overrides}
    if command not in ("train", "compare") or "preset" in typed:
        return []
    try:
        cfg = compose([_first_value(override) for override in overrides if not CHOSEN_LATER.match(override)])
    except HydraException:  # Hydra will say what is wrong
        return []
    choices, settings = cfg.hydra.runtime.choices, _Settings(cfg)
    experiment = choices.get("experiment")
    is_one_of_ours = experiment != "debug" and (config_directory() / f"experiment/{experiment}.yaml").is_file()
    if choices.get("preset", "there is no such group") is not None or settings.has("resume") or is_one_of_ours:
        return []

    preset = _for_training(settings) if command == "train" else _for_comparing(settings)
    usual_schemes = (_listed_schemes(f"{command}.yaml"), _listed_schemes("experiment/debug.yaml"))
    has_schemes = "scheme" not in typed and list(cfg.get("scheme") or ()) not in usual_schemes
    added = [f"preset={command}_{preset}"] if preset and not has_schemes else []
    if command == "compare" or "model" in typed:
        return added
    if OmegaConf.to_container(cfg, resolve=False).get("model") != _read("model/learned.yaml"):  # type: ignore[union-attr]
        return added + [f"model={choices.model}"] * bool(added)
    asks_of_the_default = settings.has("init_from") or any(re.match(r"model\.(?!ascent\b)", key) for key in typed)
    if preset == "general" or (not asks_of_the_default and _is_better_served_by_ascent(settings, preset)):
        return [*added, "model=ascent"]
    return added + ["model=downlink"] * (preset == "downlink")


class _Settings:
    """A composed config, read by dotted keys. One that is absent, missing or unresolvable counts as null."""

    def __init__(self, cfg: DictConfig) -> None:
        self.cfg = cfg
        self.axes = str(self["data.axes"] or "")

    def __getitem__(self, key: str) -> Any:
        return OmegaConf.select(self.cfg, key, throw_on_resolution_failure=False)

    def has(self, *keys: str) -> bool:
        return any(self[key] not in (None, []) for key in keys)

    def file_holds(self, variable: str) -> bool:
        return holds(Path(str(self["data.path"] or "")).expanduser(), variable)


def _for_training(settings: _Settings) -> str | None:
    if settings["objective"] == "min_power" or _for_a_newer_problem(settings):
        return "general"
    return "downlink" if _is_a_downlink(settings) else None


def _for_comparing(settings: _Settings) -> str | None:
    if settings.has("data.frames"):
        feedback = settings["data.feedback"]
        return "powers" if feedback in POWERS else "unlocked" if feedback == "unlocked" else "pilots"
    if settings["objective"] in ("min_power", "min_rate"):
        return str(settings["objective"])
    if "." in str(settings["objective"]):
        return "own_objective"
    if settings.has("data.age"):
        return "aging"
    return _for_a_newer_problem(settings) or ("downlink" if _is_a_downlink(settings) else None)


def _is_a_downlink(settings: _Settings) -> bool:
    is_drawn = str(settings["data._target_"]).endswith("Downlinks")
    is_said = str(settings["data.downlink"]).lower() in ("true", "yes", "on", "1") or "antenna" in settings.axes
    return is_drawn or is_said or settings.file_holds(DOWNLINK_MARK)


def _for_a_newer_problem(settings: _Settings) -> str | None:
    """Those that only risnet's own solvers serve."""
    shares = settings.has("shared")
    if settings["shared"] == "auto":
        is_named = settings.has("data.subcarriers", "data.draws") or bool(re.search("subcarrier|draw", settings.axes))
        shares = is_named or settings.file_holds(AXIS_NAMES)
    if shares:  # one subcarrier cannot tell an active surface's budget, so there the shortcuts are no rivals
        return "efforts" if settings.has("surface.amplifier_power") else "shared"
    is_mimo = settings.has("data.user_antennas") or "user_antenna" in settings.axes or settings.file_holds(MIMO_MARK)
    has_newer_surface = settings.has("surface.connected", "surface.behind", "surface.amplifier_power")
    coupling = settings["data.mutual_coupling"]
    is_coupled = settings.file_holds(COUPLING) if coupling is None else coupling is not False
    return "efforts" if is_mimo or has_newer_surface or is_coupled or _are_pairs_with_arrays(settings) else None


def _are_pairs_with_arrays(settings: _Settings) -> bool:
    if not settings.has("data.path"):
        return settings.has("data.antennas") and not _is_a_downlink(settings)
    in_a_dict = re.search(r"\btx\W+(?=[^,}]*\b(user|transmitter)\b)[^,}]*\bantenna", settings.axes)
    is_said = settings["data.downlink"] is False and "antenna" in settings.axes
    return bool(in_a_dict) or is_said or settings.file_holds(MIMO_PAIRS_MARK)


def _is_better_served_by_ascent(settings: _Settings, preset: str | None) -> bool:
    """Whether the first models would ignore a part of the problem."""
    if settings.has("data.frames"):
        return False
    if settings.has("bits", "surface.bits", "surface.states"):
        return bool(settings["objective"] != "nulling")  # a null can only be rounded afterwards
    return (preset == "downlink" and settings["objective"] == "min_rate") or settings.has("surface.min_amplitude")


def _first_value(override: str) -> str:
    """Of a sweep. A range, or an interval of Optuna's, starts at its lower end."""
    (parsed,) = OverridesParser.create().parse_overrides([override])
    if not parsed.is_sweep_override():
        return override
    is_listed = parsed.is_choice_sweep() or parsed.is_range_sweep()
    first = next(iter(parsed.sweep_string_iterator())) if is_listed else getattr(parsed.value(), "start", "null")
    return f"{parsed.get_key_element()}={first}"


def _listed_schemes(file: str) -> list[str]:
    """Those that one of our configs takes by default."""
    entries = (entry for entry in _read(file)["defaults"] if isinstance(entry, dict))
    return next(list(names) for entry in entries for key, names in entry.items() if key.endswith("scheme"))


def _read(file: str) -> Any:
    return yaml.safe_load((config_directory() / file).read_bytes())
