"""Run schemes at every point of a grid over config keys. All figures are such sweeps."""

import copy
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from risnet.experiments.comparison import run_scheme, true_history
from risnet.experiments.data import Batch
from risnet.experiments.schemes import Conditions, build_schemes, build_source, checkpoint_paths, plain
from risnet.files.rows import Row
from risnet.solvers.core.stage import Stage
from risnet.solvers.nulling.feasibility import direct_ratio
from risnet.support.atomic import atomic_write
from risnet.support.checks import one_of
from risnet.surfaces.surface import as_surface
from risnet.systems.channel import Channel
from risnet.version import __version__


def _summary(scheme: Stage, batch: Batch, shared: Sequence[int] = ()) -> list[Row]:
    """One row of means."""
    return [run_scheme(scheme, batch, shared=shared).summary()]


def _trace(scheme: Stage, batch: Batch) -> list[Row]:
    """A row for each of some iterations: the median maximum ISR, and the band that holds 90% of the trials."""
    curves = true_history(scheme, batch).max_isr_db
    steps = np.unique(np.geomspace(1, max(curves.shape[1] - 1, 1), 150).round().astype(int)).clip(
        max=curves.shape[1] - 1
    )
    bands = curves[:, steps].quantile(curves.new_tensor([0.5, 0.05, 0.95]), dim=0).T.tolist()
    names = ("max_isr_db", "max_isr_db_low", "max_isr_db_high")
    return [
        {"iteration": int(step), **dict(zip(names, band, strict=True)), "samples": len(curves)}
        for step, band in zip(steps, bands, strict=True)
    ]


MEASURES: dict[str, Callable[[Stage, Batch], list[Row]]] = {"summary": _summary, "trace": _trace}

# What a figure's title can say: by a column of the rows, or by a dotted key of the config.
CAPTIONS = {
    "antennas": "M = {}",
    "users": "K = {}",
    "elements": "N = {}",
    "data.linear": "linear array",
    "data.fading": "{} fading",
    "data.power_dbm": "{} dBm",
    "data.direct_db": "direct links at {} dB",
    "data.subcarriers": "{} subcarriers",
    "rates": "{} bit/s/Hz a user",
    "data.csi_error": "CSI error {}",
    "data.age": "{} intervals old",
    "data.frames": "{} frames",
    "data.feedback": "{} feedback",
    "surface.bits": "{}-bit phases",
    "surface.min_amplitude": "amplitudes down to {}",
    "figure.measure.drift": "drift of {:g} a frame",
}


class Sweep:
    """The grid of `cfg.figure.axes`, with each point's rows kept in `store` until the whole is done."""

    def __init__(self, cfg: DictConfig, store: Path) -> None:
        self.store = store
        measure = plain(cfg.figure.measure)
        if isinstance(measure, dict):
            self.measure = instantiate(measure, _partial_=True)
        else:
            self.measure = MEASURES[one_of("figure.measure", measure, MEASURES)]
        axes = {axis.key: plain(axis["values"]) for axis in cfg.figure.axes.values()}
        for key, values in axes.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"the axis {key} needs a list of values, got {values!r}")
        self.points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
        self.configs = [_at(cfg, point) for point in self.points]

    def run(self) -> list[Row]:
        """A row for each point and scheme. Points that an interrupted sweep had finished are read back."""
        if finished := sum(self._file(cfg).exists() for cfg in self.configs):
            print(f"Resuming: {finished} of {len(self.points)} points are done")
        rows: list[Row] = []
        for point, cfg in zip(tqdm(self.points, unit="point", leave=False, disable=None), self.configs, strict=True):
            file = self._file(cfg)
            if not file.exists():
                text = json.dumps(self._measure(cfg))
                with atomic_write(file, overwrite=True) as temporary:
                    temporary.write_text(text)
            rows += [{"scheme": row["scheme"], **point, **row} for row in json.loads(file.read_text())]
        return rows

    def shared_settings(self, rows: Sequence[Row]) -> str:
        """In words, the sizes and levels that are the same at every point."""
        phrases = []
        for key, phrase in CAPTIONS.items():
            if key == "data.power_dbm" and "rates" in rows[0]:  # it is then only a limit
                continue
            if "." in key:
                values = [plain(OmegaConf.select(cfg, key, throw_on_resolution_failure=False)) for cfg in self.configs]
            else:
                values = [row.get(key) for row in rows]
            if (
                values[0] is not None
                and values[0] is not False
                and values[0] != "gain"
                and all(value == values[0] for value in values)
            ):
                phrases.append(phrase.format(values[0]))
        return ", ".join(phrases)

    def forget(self) -> None:
        """Drop the kept points, once their rows are safe elsewhere."""
        for cfg in self.configs:
            self._file(cfg).unlink(missing_ok=True)

    def _measure(self, cfg: DictConfig) -> list[Row]:
        source = build_source(cfg.data, cfg)
        batch = source.everything()
        channel = batch.true.flatten()
        facts: dict[str, Any] = {"users": channel.users, "elements": channel.elements}
        if not isinstance(channel, Channel):
            facts["antennas"] = getattr(channel, "antennas", channel.senders)
        elif channel.direct is not None:
            facts["eta"] = float(torch.stack([direct_ratio(one.links()) for one in channel[:4096]]).mean())
        conditions = Conditions(cfg, source)
        facts |= {} if conditions.rates is None else {"rates": conditions.rates}
        schemes = build_schemes(cfg, conditions, *_groups(cfg))
        if self.measure is _summary:
            schemes |= {name: x for name, x in conditions.bounds("antennas" in facts).items() if name not in schemes}
        measure = partial(_summary, shared=conditions.shared) if self.measure is _summary else self.measure
        return [{"scheme": name, **facts, **row} for name, scheme in schemes.items() for row in measure(scheme, batch)]

    def _file(self, cfg: DictConfig) -> Path:
        """Named after all that a point's rows depend on, input files included."""
        inputs = [
            *checkpoint_paths(cfg),
            *([Path(str(cfg.data.path)).expanduser()] if "path" in cfg.data else []),
        ]
        stamps = [(str(path), path.stat().st_mtime_ns) for path in inputs if path.exists()]
        surface = as_surface(plain(cfg.get("surface")))
        recipe = [
            __version__,
            plain(cfg.figure.measure),
            plain(cfg.data),
            surface and surface.settings(),
            [plain(group) for group in _groups(cfg)],
            stamps,
            [plain(cfg.get(key)) for key in ("shared", "rates")],
        ]
        return self.store / f"{hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:24]}.json"


def _groups(cfg: DictConfig) -> list[Mapping[str, Any] | None]:
    return [cfg.figure.get("schemes"), cfg.figure.get("ours") if cfg.ours else None, cfg.get("scheme")]


def _at(cfg: DictConfig, point: Mapping[str, Any]) -> DictConfig:
    cfg, absent = copy.deepcopy(cfg), object()
    for key, value in point.items():
        if OmegaConf.select(cfg, key, default=absent) is absent:
            raise ValueError(f"the axis {key} is not a key of the config")
        OmegaConf.update(cfg, key, value, merge=False)
    return cfg
