"""Where a run's channels come from: a generator or a file. Both read the `data` config group.

A source has `everything` to solve or compare on, a `test` set that training never sees, fixed `validation` batches, and
`training` batches that depend on their key alone. Its `shape` is the surface's, if that is known. Its `axes` say
which batch axes are draws, times or subcarriers, counted from the end.
"""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple, Self

import torch

from risnet.files.reading import load_channel
from risnet.problem import sample_axes
from risnet.scenarios.distribution import Distribution
from risnet.scenarios.downlink import DownlinkScenario
from risnet.scenarios.pairs import Scenario
from risnet.solve import warn_of_cut_off_users
from risnet.support.checks import number, one_of, whole
from risnet.support.devices import CPU
from risnet.support.grouping import Grouping
from risnet.support.limits import check_bytes
from risnet.support.phasors import squared
from risnet.support.randomness import keyed
from risnet.support.units import dbm_to_watts, watts_to_dbm
from risnet.surfaces.layout import checked_shape
from risnet.systems.aging import MOST_PAST, with_age
from risnet.systems.csi_error import with_csi_error
from risnet.systems.downlink import Downlink
from risnet.systems.mimo import MimoDownlink
from risnet.systems.mimo_pairs import MimoChannel
from risnet.systems.system import System

SPLITS = ("train", "validation", "test")
USUAL_PAST = 4  # times that an aged channel gets, unless the scenario says how many it has
PLAUSIBLE_SNR_DB = (-20.0, 110.0)


class Batch(NamedTuple):
    """Schemes see the first channel and are scored on the second. They differ under a CSI error or an age."""

    seen: System
    true: System

    def to(self, *arguments: Any, **keywords: Any) -> "Batch":
        """As `Tensor.to`."""
        true = self.true.to(*arguments, **keywords)
        return Batch(true if self.seen is self.true else self.seen.to(*arguments, **keywords), true)

    def first(self, count: int) -> "Batch":
        """Of the flattened samples."""
        true = self.true.flatten()[:count]
        return Batch(true if self.seen is self.true else self.seen.flatten()[:count], true)


def _batch(channel: System, csi_error: float | None, age: int | None, rng: torch.Generator) -> Batch:
    seen = channel if csi_error in (None, 0) else with_csi_error(channel, csi_error, rng)
    return Batch(seen, channel) if age is None else Batch(*with_age(channel, age, seen))


def _places(names: Sequence[str | None], age: int | None) -> dict[str, int]:
    """Those of the batch axes that have a name, counted from the end. An age takes the times away."""
    left = [name for name in names if name != "time" or age is None]
    return {name: place - len(left) for place, name in enumerate(left) if name is not None}


class DrawnChannels:
    """Channels drawn from a distribution. The other arguments are those of `GeneratedChannels`."""

    device = CPU  # on which it draws

    def __init__(
        self,
        scenario: Distribution[Any],
        samples: int = 128,
        validation_samples: int = 64,
        seed: int = 0,
        csi_error: float | None = None,
        age: int | None = None,
    ) -> None:
        self.age = None if age is None else whole("data.age", age)
        self.samples = whole("data.samples", samples, 1)
        self.validation_samples = whole("data.validation_samples", validation_samples, 1)
        self.scenario, self.seed, self.csi_error = scenario, whole("data.seed", seed), csi_error
        self.shape: tuple[int, int] | None = getattr(scenario, "shape", None)
        self.axes = _places(list(getattr(scenario, "axes", ())), age)
        for name, count in (("samples", samples), ("validation_samples", validation_samples)):
            check_bytes(f"data.{name}={count}", count * scenario.entries * torch.complex64.itemsize)

    def kept_together(self, shared: Sequence[int]) -> list[int]:
        """Where those batch axes are in a training batch."""
        return Grouping(torch.Size([1] * (1 + len(self.axes))), shared).axes

    def everything(self) -> Batch:
        return self.test()

    def test(self) -> Batch:
        """The direct links have a random stream of their own, so that they are the same at every N."""
        rng, direct_rng = keyed(self.seed, SPLITS.index("test")), keyed(self.seed, len(SPLITS))
        return _batch(self.scenario.draw(self.samples, rng, torch.complex64, direct_rng), self.csi_error, self.age, rng)

    def validation(self, batch_size: int) -> list[Batch]:
        rng = keyed(self.seed, SPLITS.index("validation"))
        starts = range(0, self.validation_samples, batch_size)
        return [self._draw(min(batch_size, self.validation_samples - start), rng) for start in starts]

    def training(self, batch_size: int, key: Sequence[int]) -> Batch:
        return self._draw(batch_size, keyed(self.seed, SPLITS.index("train"), *key))

    def _draw(self, samples: int, rng: torch.Generator) -> Batch:
        return self._draw_from(self.scenario, samples, rng)

    def _draw_from(self, scenario: Distribution[Any], samples: int, rng: torch.Generator) -> Batch:
        if self.device != CPU and type(scenario) in (Scenario, DownlinkScenario):  # a user's own may need the CPU
            rng = torch.Generator(self.device).manual_seed(rng.initial_seed())
        return _batch(scenario.sample(samples, rng), self.csi_error, self.age, rng)

    def on(self, device: torch.device) -> Self:
        """The same source, for training batches that are drawn on the device. A GPU draws others than the CPU does."""
        source = copy.copy(self)
        source.device = device
        return source


class GeneratedChannels(DrawnChannels):
    """Channels drawn from a `Scenario`, or for training from a mix of them.

    Args:
        samples: how many channels to test, compare or solve.
        validation_samples: how many to validate on.
        seed: of all three splits.
        csi_error: the error of the estimates that schemes see; see `risnet.with_csi_error`.
        mix: entries that each override some of the scenario for a training or validation batch. A value may
            be `{uniform: [low, high]}` or `{choice: [...]}`, and `share` says how often an entry is drawn.
        age: schemes see the channel only as it was so many intervals ago, and before; see `risnet.with_age`.
        scenario: the arguments of `Scenario`. Two more set N from K in place of `elements`: `surplus`, as
            N = 2K(K-1) + surplus, and `headroom`, as N = 2K(K-1) * headroom.
    """

    kind: type[Any] = Scenario
    passes_on: tuple[Any, ...] = (Scenario, lambda surplus, headroom: None)

    def __init__(
        self,
        samples: int = 128,
        validation_samples: int = 128,
        seed: int = 0,
        csi_error: float | None = None,
        mix: Sequence[Mapping[str, Any]] | None = None,
        age: int | None = None,
        **scenario: Any,
    ) -> None:
        if age is not None and scenario.get("times") is None:
            scenario["times"] = whole("data.age", age) + USUAL_PAST
        super().__init__(_scenario(self.kind, scenario), samples, validation_samples, seed, csi_error, age)
        self.settings = scenario
        self.mix = [dict(entry) for entry in mix or [{}]]
        self.shares = torch.tensor([number("share", entry.pop("share", 1), 0) for entry in self.mix])
        for entry in self.mix:  # a mistake shows now, not in the middle of training
            _scenario(self.kind, scenario | {name: _pick(name, value, keyed(0)) for name, value in entry.items()})

    def _draw(self, samples: int, rng: torch.Generator) -> Batch:
        entry = self.mix[int(torch.multinomial(self.shares, 1, generator=rng))]
        scenario = _scenario(
            self.kind, self.settings | {name: _pick(name, value, rng) for name, value in entry.items()}
        )
        return self._draw_from(scenario, samples, rng)


class GeneratedDownlinks(GeneratedChannels):
    """The same for a `DownlinkScenario`."""

    kind = DownlinkScenario
    passes_on = (DownlinkScenario,)


def _scenario(kind: type[Any], settings: Mapping[str, Any]) -> Any:
    settings = dict(settings)
    surplus, headroom = settings.pop("surplus", None), settings.pop("headroom", None)
    known = [field.name for field in fields(kind)]
    for name in settings:
        one_of("a data setting", name, [*known, "surplus", "headroom"])
    if surplus is not None or headroom is not None:
        users = whole("users", settings.get("users", Scenario.users), 1)
        scale = 1 if headroom is None else number("headroom", headroom, 0)
        settings["elements"] = max(1, round(2 * users * (users - 1) * scale + number("surplus", surplus or 0)))
    return kind(**settings)


def _pick(name: str, value: Any, rng: torch.Generator) -> Any:
    if not isinstance(value, Mapping):
        return value
    fraction = float(torch.rand((), generator=rng, dtype=torch.float64))
    if set(value) == {"choice"} and value["choice"]:
        return value["choice"][int(fraction * len(value["choice"]))]
    if set(value) == {"uniform"} and len(value["uniform"]) == 2:
        low, high = value["uniform"]
        return low + fraction * (high - low)
    raise ValueError(f"{name} in data.mix must be a value, {{uniform: [low, high]}} or {{choice: [...]}}")


class HeldChannels:
    """Channels that are in memory, split three ways. The other arguments are those of `FileChannels`."""

    def __init__(
        self,
        channel: System,
        split: Sequence[float] = (0.7, 0.15, 0.15),
        seed: int = 0,
        csi_error: float | None = None,
        age: int | None = None,
    ) -> None:
        self.age = None if age is None else whole("data.age", age)
        self.channel = channel
        self.shape: tuple[int, int] | None = None
        self.seed, self.csi_error = whole("data.seed", seed), csi_error
        shares = [number("data.split", share, 0, 1) for share in split]
        if len(shares) != 3 or not math.isclose(sum(shares), 1, abs_tol=1e-6):
            raise ValueError(f"data.split must be three shares that sum to 1, got {shares}")
        self.shares = shares

    @property
    def axes(self) -> dict[str, int]:
        names = {axis: name for name, axis in self.channel.named_axes.items()}
        return _places([names.get(axis) for axis in range(len(self.channel.batch_shape))], self.age)

    @property
    def _groups(self) -> Grouping:
        """A sample's draws, times and subcarriers stay together, in one split."""
        return Grouping(self.channel.batch_shape, sample_axes(self.channel))

    def kept_together(self, shared: Sequence[int]) -> list[int]:
        """Keep the channels along those batch axes in one split, and say where the axes are in a training batch."""
        aged = None if self.age is None else self.channel.named_axes.get("time")
        left = [axis for axis in range(len(self.channel.batch_shape)) if axis != aged]
        axes = [left[axis] for axis in Grouping(torch.Size([1] * len(left)), shared).axes]
        names = {axis: name for name, axis in self.channel.named_axes.items()}
        spare = [name for name in ("draw", "subcarrier") if name not in names.values()]
        if len(unnamed := [axis for axis in axes if axis not in names]) > len(spare):
            raise ValueError(f"training can share two axes at most, a draw and a subcarrier; got shared={list(shared)}")
        names |= dict(zip(unnamed, spare, strict=False))
        self.channel = self.channel.with_axes(*(names.get(x, "sample") for x in range(len(self.channel.batch_shape))))
        return [1 + sorted(names.keys() - {aged}).index(axis) for axis in axes]

    def everything(self) -> Batch:
        return _batch(self.channel, self.csi_error, self.age, keyed(self.seed))

    def test(self) -> Batch:
        return self._select(self._indices("test"), keyed(self.seed, SPLITS.index("test")))

    def validation(self, batch_size: int) -> list[Batch]:
        rng = keyed(self.seed, SPLITS.index("validation"))
        return [self._select(part, rng) for part in self._indices("validation").split(batch_size)]

    def training(self, batch_size: int, key: Sequence[int]) -> Batch:
        rng, pool = keyed(self.seed, SPLITS.index("train"), *key), self._indices("train")
        return self._select(pool[torch.randperm(len(pool), generator=rng)[:batch_size]], rng, any_present=True)

    def _indices(self, split: str) -> torch.Tensor:
        total = self._groups.samples
        held_out = [max(1, round(share * total)) for share in self.shares[1:]]
        if total <= sum(held_out):
            raise ValueError(f"{total} samples are too few to split into training, validation and test sets")
        order = torch.randperm(total, generator=keyed(self.seed))
        return order.split([total - sum(held_out), *held_out])[SPLITS.index(split)]

    def _select(self, index: torch.Tensor, rng: torch.Generator, any_present: bool = False) -> Batch:
        """With an age, the present is the last time. In training it may be any that has enough of a past."""
        channel = self.channel.by_sample(self._groups)[index]
        if any_present and self.age is not None and (axis := channel.named_axes.get("time")):
            times = channel.batch_shape[axis]
            end = int(torch.randint(min(self.age + MOST_PAST, times), times + 1, (), generator=rng))
            channel = channel[(*[slice(None)] * axis, slice(end))]
        return _batch(channel, self.csi_error, self.age, rng)


ChannelSource = DrawnChannels | HeldChannels


class FileChannels(HeldChannels):
    """A user's channels.

    Args:
        path: the file.
        power_dbm: in place of the file's power.
        noise_dbm: in place of the file's noise.
        split: the shares for training, validation and testing, of the samples shuffled by `seed`.
        seed: of that shuffle, and of the CSI error.
        csi_error: the error of the estimates that schemes see; see `risnet.with_csi_error`.
        shape: (elements a row, rows) of a half-wavelength array, if known.
        age: schemes see the channel only as it was so many intervals ago, and before; see `risnet.with_age`.
        reading: further arguments of `load_channel`.
    """

    passes_on = (load_channel,)

    def __init__(
        self,
        path: str,
        power_dbm: float | Sequence[float] | None = None,
        noise_dbm: float | Sequence[float] | None = None,
        split: Sequence[float] = (0.7, 0.15, 0.15),
        seed: int = 0,
        csi_error: float | None = None,
        shape: Sequence[int] | None = None,
        age: int | None = None,
        **reading: Any,
    ) -> None:
        for role, dbm in (("power", power_dbm), ("noise", noise_dbm)):
            if dbm is not None:
                reading[role] = watts(role, dbm)
        super().__init__(load_channel(str(path), **reading), split, seed, csi_error, age)
        self.shape = checked_shape(shape, self.channel.elements)


def watts(role: str, dbm: float | Sequence[float]) -> float | list[float]:
    """A level that a config gives in dBm, as one value or a list."""
    levels = [
        dbm_to_watts(number(f"data.{role}_dbm", x, -400, 300))
        for x in (dbm if isinstance(dbm, list | tuple) else [dbm])
    ]
    return levels if isinstance(dbm, list | tuple) else levels[0]


def describe(channel: System) -> str:
    """One line on the sizes and levels in use. Warns if they look like a misreading."""
    count = channel.batch_shape.numel()
    antennas = f"a downlink with M={channel.antennas}, " if isinstance(channel, Downlink) else ""
    antennas += f"pairs with M={channel.antennas}, " if isinstance(channel, MimoChannel) else ""
    antennas += f"A={channel.user_antennas}, " if isinstance(channel, MimoDownlink | MimoChannel) else ""
    text = f"{antennas}K={channel.users}, N={channel.elements}, {count} sample{'s' * (count != 1)}"
    text += f" as {list(channel.batch_shape)}" * (len(channel.batch_shape) > 1)
    if count == 0:
        return text
    # The best that a pair could get alone, with all its reflections in phase.
    links = channel.flatten()[:256].to(torch.complex128).links()
    amplitude = links.strongest()
    snr_db = float(10 * squared(amplitude).median().clamp_min(1e-40).log10())
    if not PLAUSIBLE_SNR_DB[0] < snr_db < PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"a pair alone could reach an SNR of {snr_db:.0f} dB, which is implausible. Normalized channels "
            "need a matching noise; check data.power_dbm and data.noise_dbm",
            stacklevel=2,
        )
    warn_of_cut_off_users(channel)
    text += ", estimated" * (channel.uncertainty is not None)
    text += ", with mutual coupling" * (channel.mutual_coupling is not None)
    direct = "with" if channel.direct is not None else "no"
    return f"{text}, {direct} direct links, power {_dbm(channel.power)}, noise {_dbm(channel.noise)}"


def _dbm(watts: torch.Tensor) -> str:
    low, high = (f"{watts_to_dbm(float(value)):.1f}" for value in (watts.min(), watts.max()))
    return f"{low} dBm" if low == high else f"{low} to {high} dBm"
