"""Settings that are valid, but that another setting leaves with nothing to do."""

import re
import warnings
from collections.abc import Iterator, Sequence

from omegaconf import DictConfig

from risnet.experiments.schemes import seeks_the_least_power
from risnet.objectives.named import RATES


def warn_of_unused_settings(cfg: DictConfig, command: str, overrides: Sequence[str]) -> None:
    """Only what was typed is reported: a default that does not apply is no mistake."""
    typed = [override.lstrip("+").partition("=")[0] for override in overrides]
    for idle, reason in _unused(cfg, command):
        for key in (key for key in typed if key == idle or key.startswith(f"{idle}.")):
            warnings.warn(f"{key} has no effect {reason}", stacklevel=1)


def _unused(cfg: DictConfig, command: str) -> Iterator[tuple[str, str]]:
    if command != "train":
        yield from ((f"data.{key}", "outside risnet-train") for key in ("split", "mix", "validation_samples"))
    if cfg.data.get("surplus") is not None or cfg.data.get("headroom") is not None:
        yield "data.elements", "beside data.surplus or data.headroom"
    if cfg.data.get("fading", "rician") != "rician":
        yield "data.rician_factor", f"with data.fading={cfg.data.fading}"
    if cfg.data.get("fading", "sparse") != "sparse":
        yield "data.paths", f"with data.fading={cfg.data.fading}"
    if cfg.data.get("frames") is None and "frames" in cfg.data:
        yield from ((f"data.{key}", "without data.frames") for key in ("pilot_power_dbm", "feedback"))
    if cfg.data.get("subcarriers") is None:
        yield from ((f"data.{key}", "without data.subcarriers") for key in ("bandwidth", "delay_spread"))
    if cfg.data.get("times") is None and cfg.data.get("age") is None:
        yield from ((f"data.{key}", "without data.times or data.age") for key in ("speed", "interval"))
    if command in ("solve", "compare") and not seeks_the_least_power(cfg):
        yield "rates", "unless the objective is min_power"
    if command == "solve":
        if not (cfg.output or cfg.format).lower().endswith("hex") and "patterns" not in cfg.data:
            yield "corner", "unless the format is hex"
        if cfg.get("scheme") or cfg.checkpoint:
            yield from ((key, "beside scheme or checkpoint") for key in ("effort", "full_power"))
            if not cfg.checkpoint and cfg.objective in RATES and not re.search(r"\$\{.*objective", str(cfg.scheme)):
                yield "objective", "beside scheme or checkpoint"
        elif cfg.objective == "nulling" and (cfg.surface.get("min_amplitude") or cfg.surface.get("connected")):
            yield "effort", "on nulling, with lossy or connected elements"
        if cfg.output is not None and not cfg.output.lower().endswith(cfg.format):
            yield "format", "beside output, whose extension gives the format"
    if command == "train" and cfg.resume is None:
        if cfg.init_from is not None:
            yield "model", "beside init_from"
        if cfg.objective != "min_rate":
            yield "temperature", f"with objective={cfg.objective}"
        rivals = [*(cfg.get("scheme") or ()), f"{cfg.objective}_fast", f"{cfg.objective}_balanced"]
        if cfg.baselines and not any(name in rivals for name in cfg.baselines):
            yield "baselines", "unless they are in scheme"
