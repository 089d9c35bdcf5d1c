"""Run schemes at every point of a grid over config keys. All figures are such sweeps."""

import copy
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from risnet.experiments.checkpoints import checkpoints, common_names, reference_among
from risnet.experiments.comparison import run_scheme, shared_by_any, tabulate, true_history
from risnet.experiments.data import Batch
from risnet.experiments.schemes import Conditions, build_schemes, build_source, plain
from risnet.experiments.summary import OVER_RUNS
from risnet.experiments.tables import Table, hardware_note
from risnet.experiments.workers import in_processes
from risnet.files.rows import Row
from risnet.solvers.core.stage import Stage
from risnet.solvers.nulling.feasibility import direct_ratio
from risnet.support.atomic import atomic_write
from risnet.support.checks import one_of
from risnet.support.devices import CPU, moved
from risnet.surfaces.surface import as_surface
from risnet.systems.channel import Channel
from risnet.version import __version__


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


# What a figure's title can say: by a column of the rows, or by a dotted key of the config.
CAPTIONS = {
    "antennas": "M = {}",
    "users": "K = {}",
    "elements": "N = {}",
    "data.linear": "linear array",
    "data.fading": "{} fading",
    "data.wavefront": "{} waves",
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

    def __init__(self, cfg: DictConfig, store: Path, device: torch.device = CPU) -> None:
        self.store, self.device = store, device
        self.measure: Callable[[Stage, Batch], list[Row]] | None = None  # for the means of a comparison
        if isinstance(measure := plain(cfg.figure.measure), dict):
            self.measure = instantiate(measure, _partial_=True)
        elif one_of("figure.measure", measure, ("summary", "trace")) == "trace":
            self.measure = _trace
        axes = {axis.key: plain(axis["values"]) for axis in cfg.figure.axes.values()}
        for key, values in axes.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"the axis {key} needs a list of values, got {values!r}")
        self.points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
        self.configs = [_at(cfg, point) for point in self.points]
        self.done: dict[int, list[Row]] = {}  # another figure may have the same points, and drop their files as it ends

    def missing(self) -> list[int]:
        """Read the points that are kept, and give the numbers of the others."""
        for number, cfg in enumerate(self.configs):
            if number not in self.done:
                with suppress(FileNotFoundError):
                    self.done[number] = json.loads(self._file(cfg).read_text())
        return [number for number in range(len(self.points)) if number not in self.done]

    def run(self, workers: int = 1) -> list[Row]:
        """Measure those points, and keep them. The answer has a row for each point and scheme."""
        numbers = self.missing()
        results = in_processes([partial(self.keep, number) for number in numbers], workers)
        bar = tqdm(results, total=len(numbers), unit="point", leave=False, disable=None)
        done = self.done | dict(zip(numbers, bar, strict=True))
        return [{"scheme": row["scheme"], **point, **row} for i, point in enumerate(self.points) for row in done[i]]

    def keep(self, number: int) -> list[Row]:
        """Measure one point, and keep it."""
        text = json.dumps(self._measure(self.configs[number]))
        with atomic_write(self._file(self.configs[number]), overwrite=True) as temporary:
            temporary.write_text(text)
        return list(json.loads(text))

    def table(self, rows: Sequence[Row], metric: str, names: Mapping[str, str]) -> Table:
        """Those rows as they are printed, under the schemes' `names`. Of a curve it has only the last."""
        last = {json.dumps([row[key] for key in ("scheme", *self.points[0])]): row for row in rows}
        table = Table({**row, "scheme": names.get(row["scheme"], row["scheme"])} for row in last.values())
        table.leading = list(self.points[0])
        if "difference_from" in rows[0] and len(table) > len(self.points):
            metric, reference = metric if f"{metric}_difference" in rows[0] else "sum_rate", rows[0]["difference_from"]
            table.paired = metric, names.get(reference, reference)
        table.add_note(hardware_note(table))
        table.add_note(OVER_RUNS if any("runs" in row for row in rows) else None)
        return table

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
            goes_without_saying = values[0] is False or values[0] in (None, "gain", "plane")
            if not goes_without_saying and all(value == values[0] for value in values):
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
        if not (schemes := build_schemes(cfg, conditions, *_groups(cfg))):
            raise ValueError("the figure has no schemes; give scheme=[...] or checkpoint=FILE")
        if self.measure is not None:
            return [{"scheme": name, **facts, **row} for name, x in schemes.items() for row in self._own(x, batch)]
        schemes |= {name: x for name, x in conditions.bounds("antennas" in facts).items() if name not in schemes}
        shared, reference = [*conditions.shared, *shared_by_any(schemes)], reference_among(schemes, cfg)
        outcomes = {
            name: run_scheme(scheme, batch, shared=shared, device=self.device) for name, scheme in schemes.items()
        }
        return [{**facts, **row, "difference_from": reference} for row in tabulate(outcomes, reference)]

    def _own(self, scheme: Stage, batch: Batch) -> list[Row]:
        """The rows of the figure's own measure."""
        assert self.measure is not None
        with moved(scheme, self.device):
            return self.measure(scheme, batch.to(self.device))

    def _file(self, cfg: DictConfig) -> Path:
        """Named after all that a point's rows depend on, input files included."""
        models = checkpoints(cfg)
        inputs = [
            *(model.path for model in models.values()),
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
            [*models, *common_names(cfg)],
            [plain(cfg.get(key)) for key in ("shared", "rates")],
            *[self.device.type] * (self.device != CPU),  # its times are not those of the CPU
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
