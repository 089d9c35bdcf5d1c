"""Turn the config's descriptions of schemes and data into objects."""

from collections.abc import Iterator, Mapping
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from risnet.experiments.checkpoints import checkpoints
from risnet.experiments.data import ChannelSource
from risnet.learned.storage import load_model
from risnet.objectives.named import AnyObjective, check_rates
from risnet.pilots.loops import ClosedLoop, OpenLoop
from risnet.pilots.policies.policy import policy_in
from risnet.pilots.radios.feedback import FEEDBACKS
from risnet.pilots.rivals import Rival
from risnet.solve import solver
from risnet.solvers.composition.boundary import bind
from risnet.solvers.composition.held import OnCentreChannel
from risnet.solvers.composition.on_surface import problems_in, surface_of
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
    for name, checkpoint in checkpoints(cfg).items():
        if name in schemes or checkpoint.name in schemes:
            raise ValueError(f"a scheme has the name of the checkpoint {checkpoint.name}; rename one")
        schemes[name] = conditions.as_it_is_run(load_model(checkpoint.path, plain(cfg.allow)))
    return schemes


class Conditions:
    """What every scheme of a run is bound to, and with `data.frames` the pilots that it gets in place of the channel.

    `bits` is short for `surface.bits`, and `surface` takes the place of the config's. `stated` is the objective, unless
    each scheme is to keep its own.
    """

    def __init__(
        self,
        cfg: DictConfig,
        source: ChannelSource,
        bits: int | None = None,
        surface: Any = None,
        stated: AnyObjective | None = None,
    ) -> None:
        self.surface, self.source = as_surface(surface or plain(cfg.get("surface")), bits), source
        self.objective, self.stated = "min_rate" if cfg.get("objective") == "min_rate" else "sum_rate", stated
        self.shared, self.rates = shared_axes(plain(cfg.get("shared")), source), plain(cfg.get("rates"))
        self.rates = self.rates if seeks_the_least_power(cfg) else None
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

    def build(self, stages: Mapping[str, Any]) -> Stage:
        """A scheme from its config. A loop, or the shortcut for shared channels, takes its settings from these."""
        only = _only_stage(stages)
        name = str(only.get("_target_")).rpartition(".")[2]
        if name in [loop.__name__ for loop in (OpenLoop, ClosedLoop, *Rival.__subclasses__())]:
            return self._loop(only)
        if name == "OnCentreChannel":
            return OnCentreChannel(self._on_a_channel({"stage": only["stage"]}), self.shared)
        if name in ("LeastPowerUnder", "AtLeastPower"):
            check_rates("min_power", self.rates)
            return self.bound(build_pipeline({"stage": only["stage"]}))
        return self.from_pilots(self._on_a_channel(stages))

    def _on_a_channel(self, stages: Mapping[str, Any]) -> Stage:
        """A solver that is alone in its scheme keeps the `shared` of its config, and adds its `bits` to the surface."""
        only = _only_stage(stages)
        if only.get("_target_") != "risnet.solver":
            return self.bound(build_pipeline(stages))
        surface, shared = as_surface(self.surface, only.get("bits")), None if "shared" in only else self.shared
        rates = {"rates": self.rates} if only.get("objective") == "min_power" else {}
        return bind(build_pipeline({"solver": rates | only}), self.stated, surface, shared, self.rates)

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

    def bound(self, model: Pipeline) -> Pipeline:
        """The model for this problem. A policy is left to its controller, which keeps to the surface."""
        if policy_in(model):
            return model
        scheme = bind(model, self.stated, self.surface, self.shared, self.rates)
        if all(isinstance(stage, Stage) for stage in scheme.leaves()) and not scheme.uses_no_surface:
            name, own = f"a scheme with {type(model.stages[-1]).__name__}", problems_in(scheme.stages)
            if self.shared and not any(problem.shared for problem in own):
                raise ValueError(
                    f"{name} cannot share one setting; use risnet's solvers or model=ascent, or shared=null"
                )
            if self.surface is not None and not any(problem.surface for problem in own):
                self.surface.require_plain(name)
        return scheme

    def as_it_is_run(self, model: Any) -> Stage:
        """A model under all of these conditions."""
        return self.from_pilots(self.bound(model))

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


def seeks_the_least_power(cfg: DictConfig) -> bool:
    """Whether the key `rates` counts. A figure has no objective of its own."""
    is_asked = cfg.get("objective", "min_power") == "min_power"
    return is_asked or bool(cfg.get("checkpoint")) or "min_power" in str(cfg.get("scheme"))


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


def hyperparameters(cfg: DictConfig, *keys: str) -> dict[str, Any]:
    """The settings under `keys`, flattened to the dotted names and simple values that TensorBoard takes."""

    def flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from [(name, item.rpartition(".")[2])] if key == "_target_" else flatten(f"{name}.{key}", item)
        elif value is not None:
            yield name, str(value) if isinstance(value, list) else value

    return dict(pair for key in keys for pair in flatten(key, plain(cfg.get(key))))
