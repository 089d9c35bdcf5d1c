"""Turn the config's descriptions of schemes and data into objects."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from risnet.experiments.data import ChannelSource
from risnet.learned.head import head_in
from risnet.learned.storage import load_model
from risnet.objectives.least_power import MinPower
from risnet.objectives.named import objective_named
from risnet.pilots.loops import ClosedLoop, OpenLoop
from risnet.pilots.policies.policy import policy_in
from risnet.pilots.radios.feedback import FEEDBACKS
from risnet.pilots.rivals import Rival
from risnet.problem import Problem
from risnet.solve import held_to, solver
from risnet.solvers.composition.held import OnCentreChannel
from risnet.solvers.composition.on_surface import LeastPowerUnder, on_surface, surface_of
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.core.stage import Stage
from risnet.solvers.downlink.precoders import WMMSE, MaxMinPrecoder, NoSurface
from risnet.support import combinations
from risnet.support.checks import number, one_of, whole
from risnet.support.combinations import check_combination
from risnet.support.grouping import checked_axes
from risnet.support.units import dbm_to_watts
from risnet.surfaces.surface import as_surface

PILOT_KEYS = ("frames", "pilot_power_dbm", "feedback")  # in `data`, but about what schemes may see of it


def plain(value: Any) -> Any:
    """A config value as ordinary lists, dicts and numbers."""
    return OmegaConf.to_container(value, resolve=True, throw_on_missing=True) if OmegaConf.is_config(value) else value


def build_source(data: DictConfig, cfg: DictConfig | None = None, bits: int | None = None) -> ChannelSource:
    """The run's channels. Recorded frames also need the surface and the corner of the whole `cfg`."""
    if OmegaConf.is_missing(data, "path"):
        raise ValueError("data from a file needs data.path=FILE")
    simulated = PILOT_KEYS if "frames" in data else ()
    settings = {key: value for key, value in plain(data).items() if key not in simulated}
    hardware = {}
    if cfg is not None and settings["_target_"].endswith(".RecordedPilots"):
        hardware = {"surface": as_surface(plain(cfg.get("surface")), bits), "corner": cfg.get("corner") or "top_left"}
    source: ChannelSource = instantiate(settings, _convert_="all", _partial_=True)(**hardware)
    return source


def build_pipeline(stages: Mapping[str, Any]) -> Pipeline:
    """A scheme or a model: named stages, in order. A stage that is set to null is left out."""
    for name, stage in stages.items() if isinstance(stages, Mapping) else [("", stages)]:
        if stage is not None and not (isinstance(stage, Mapping) and "_target_" in stage):
            raise ValueError(f"a scheme or model is named stages that each have a _target_, but has {name}: {stage}")
    return Pipeline(*(instantiate(stage, _convert_="all") for stage in stages.values() if stage is not None))


def build_schemes(cfg: DictConfig, conditions: "Conditions", *groups: Mapping[str, Any] | None) -> dict[str, Stage]:
    """The schemes of the given config groups, then those of `cfg.checkpoint`, by name, under the run's conditions."""
    schemes = {
        str(name): conditions.build(stages)
        for group in groups
        for name, stages in (group or {}).items()
        if stages is not None
    }
    paths = checkpoint_paths(cfg)
    for count, path in enumerate(paths, 1):
        model = conditions.on_surface(load_model(path, plain(cfg.allow)))
        schemes["checkpoint" if len(paths) == 1 else f"checkpoint_{count}"] = conditions.as_it_is_run(model)
    return schemes


class Conditions:
    """What every scheme of a run is held to: the `surface`, and with `data.frames` pilots in place of the channel.

    `risnet.solver` and `UnrolledAscent` are also told of the `shared` axes, and of the `rates` that the least power
    must reach. A module of the user's own is held to those. The classical schemes cannot share a setting. `bits` is
    short for `surface.bits`, and `surface` takes the place of the config's.
    """

    def __init__(self, cfg: DictConfig, source: ChannelSource, bits: int | None = None, surface: Any = None) -> None:
        self.surface, self.source = as_surface(surface or plain(cfg.get("surface")), bits), source
        self.objective = "min_rate" if cfg.get("objective") == "min_rate" else "sum_rate"
        self.shared, self.rates = shared_axes(plain(cfg.get("shared")), source), plain(cfg.get("rates"))
        frames, dbm, feedback = (cfg.data.get(key) for key in PILOT_KEYS)
        self.pilots: dict[str, Any] = {}
        if frames is not None:
            if cfg.data.get("csi_error"):
                raise ValueError("data.frames and data.csi_error both say what schemes know; give one of them")
            if cfg.data.get("age") is not None:
                raise ValueError("data.frames and data.age both say what schemes know; give one of them")
            hardware = [] if self.surface is None else self.surface.features
            check_combination(combinations.PILOTS, combinations.SHARED if self.shared else None, *hardware)
            watts = None if dbm is None else dbm_to_watts(number("data.pilot_power_dbm", dbm, -300, 300))
            self.pilots = {"frames": whole("data.frames", frames, 1), "shape": source.shape, "pilot_power": watts}
            self.pilots["feedback"] = one_of("data.feedback", feedback or "gain", FEEDBACKS)

    @property
    def problem(self) -> Problem:
        """All that is not about pilots."""
        objective = objective_named(self.objective) if self.rates is None else MinPower(self.rates)
        return Problem(objective, None, self.surface, tuple(self.shared))

    def build(self, stages: Mapping[str, Any]) -> Stage:
        """A scheme from its config. Alone in a scheme, `risnet.solver` and the loops are told the conditions."""
        only = _only_stage(stages)
        if only.get("_target_") in [
            f"risnet.{loop.__name__}" for loop in (OpenLoop, ClosedLoop, *Rival.__subclasses__())
        ]:
            return self._loop(only)
        if str(only.get("_target_")).endswith((".LeastPowerUnder", ".AtLeastPower")):
            return LeastPowerUnder(self.on_surface(build_pipeline({"stage": only["stage"]})), self.rates)
        if str(only.get("_target_")).endswith(".OnCentreChannel"):
            return OnCentreChannel(self._on_a_channel({"stage": only["stage"]}), self.shared)
        return self.from_pilots(self._on_a_channel(stages))

    def _on_a_channel(self, stages: Mapping[str, Any]) -> Stage:
        only, surface = _only_stage(stages), self.surface
        rounded_null = surface is not None and surface.state_count and only.get("objective") == "nulling"
        if only.get("_target_") != "risnet.solver" or rounded_null:
            scheme = self.on_surface(build_pipeline(stages))
            return self.held(scheme) if self._needs_holding(scheme) else scheme
        more: dict[str, Any] = {} if surface is None else {"surface": surface}
        if self.shared and "shared" not in only:
            more["shared"] = self.shared
        if only.get("objective") == "min_power" and "rates" not in only:
            more["rates"] = self.rates
        aware: Stage = instantiate(only, _convert_="all", _partial_=True)(**more)
        return aware if more else Pipeline(aware)

    def _loop(self, config: dict[str, Any]) -> Stage:
        if not self.pilots:
            raise ValueError(f"a scheme with {config['_target_']} needs data.frames=F")
        more = {name: value for name, value in self.pilots.items() if name not in config}
        if "stage" in config:
            more["stage"] = self._on_a_channel({"stage": config.pop("stage")})
        if "surface" not in config:
            more["surface"] = self.surface or ("stage" in more and surface_of(more["stage"])) or None
        if isinstance(config.get("site"), int):  # so many of the training channels
            more["site"] = self.source.training(config.pop("site"), key=(0,)).true
        loop: Stage = instantiate(config, _convert_="all", _partial_=True)(**more)
        return loop

    def on_surface(self, model: Pipeline) -> Pipeline:
        """The model with all of these conditions that it can keep in its file.

        A policy is left to its controller, which keeps to the surface. A module that needs it is left to `held`.
        """
        if policy_in(model) or self._needs_holding(model):
            return model
        if isinstance(told := model.told_of(self.problem, overrule=True), Pipeline) and told is not model:
            return told
        if self.shared and not all(isinstance(part, NoSurface | WMMSE) for part in model.stages):
            name = type(model.stages[-1]).__name__
            raise ValueError(
                f"a scheme with {name} cannot share one setting; use risnet's solvers or model=ascent, or shared=null"
            )
        return on_surface(model, self.surface)

    def held(self, model: Pipeline) -> Stage:
        """A model from `on_surface`, held to the rest: the rates, and all that a module cannot be told."""
        return held_to(model, self.problem) if self._needs_holding(model) or self.rates is not None else model

    def as_it_is_run(self, model: Any) -> Stage:
        """A model from `on_surface`, under all of these conditions."""
        return self.from_pilots(self.held(model))

    def _needs_holding(self, model: Pipeline) -> bool:
        """On plain elements a module gets the channel of their controls, unless its head knows the elements itself."""
        has_a_module = not all(isinstance(part, Stage) for part in model.stages)
        return head_in(model) is not None or (has_a_module and not self.problem.is_about_v_alone)

    def from_pilots(self, scheme: Stage) -> Stage:
        """A policy in a closed loop, and any other scheme on an estimate from random patterns."""
        surface = self.surface or surface_of(scheme)  # a scheme that keeps to a grid also measures on it
        if policy_in(scheme):
            if not self.pilots:
                raise ValueError("a PilotPolicy needs data.frames=F")
            return ClosedLoop(**self.pilots, surface=surface, objective=self.objective, model=scheme)
        return OpenLoop(scheme, **self.pilots, surface=surface) if self.pilots else scheme

    def bounds(self, downlink: bool) -> dict[str, Stage]:
        """What schemes with pilots lie between: the rate with a known channel, and the rate with no surface."""
        if not self.pilots:
            return {}
        precoder = MaxMinPrecoder() if self.objective == "min_rate" else WMMSE()
        return {
            "known_channel": solver(self.objective, surface=self.surface),
            "no_surface": Pipeline(NoSurface(), precoder) if downlink else NoSurface(),
        }


def shared_axes(shared: Any, source: ChannelSource) -> list[int]:
    """The key `shared` as batch axes. It may also name the source's, and "auto" stands for all but the times."""
    if shared is None:
        return []
    if shared == "auto":
        shared = [name for name in source.axes if name != "time"]
    names = shared if isinstance(shared, list) else [shared]
    for name in (name for name in names if isinstance(name, str) and name not in source.axes):
        known = " and ".join(source.axes) or "no named axis"
        raise ValueError(f"shared={name}, but the data has {known}; name it in data.axes, or give its number")
    return list(checked_axes([source.axes[x] if isinstance(x, str) else x for x in names]))


def _only_stage(stages: Mapping[str, Any]) -> dict[str, Any]:
    given = [stage for stage in stages.values() if stage is not None] if isinstance(stages, Mapping) else []
    return dict(plain(given[0])) if len(given) == 1 and isinstance(given[0], Mapping) else {}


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
