"""What every kind of system is made of: two hops through the surface, paths around it, a power and a noise."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor

from risnet.support import combinations
from risnet.support.arrays import (
    Array,
    as_tensor,
    broadcasts,
    complex_dtype,
    per_user,
    real_of,
    require,
    require_finite,
)
from risnet.support.blocks import is_readable
from risnet.support.checks import one_of
from risnet.support.combinations import check_combination
from risnet.support.grouping import Grouping, labels_after
from risnet.support.limits import check_size
from risnet.support.modes import check_device
from risnet.support.records import Record
from risnet.surfaces.controls import Controls
from risnet.surfaces.geometry import IDEAL
from risnet.surfaces.layout import CORNERS, ArrayLayout, checked_shape
from risnet.surfaces.paths import Cascade, Hops, Paths
from risnet.systems.links import Links, Origin
from risnet.systems.model import PAIRS
from risnet.systems.mutual_coupling import centred, checked_coupling, common_coupling, coupled_paths
from risnet.systems.rates import cross_only

AXIS_NAMES = ("sample", "draw", "subcarrier", "time")  # files store their places in this list


@dataclass(init=False, repr=False, eq=False)
class _Sized:
    """Lightning finds a batch's size in the fields of a dataclass."""

    noise: Tensor = field(init=False)


class System(_Sized, Record):
    """A batch of channels from J senders to K receivers, by way of a surface.

    An estimate has an `uncertainty`, `[..., K, J]`: the variance of each gain's error under random phases. The
    interference that this error stands for counts as noise, for solvers and metrics alike.
    """

    model = PAIRS  # how solvers see this kind of system
    labels = ("_layout", "_axes", "_age", "_wiring")

    tx: Tensor | None
    rx: Tensor | None
    direct: Tensor | None
    power: Tensor
    _cascaded: Tensor | None
    uncertainty: Tensor | None = None
    past: "System | None" = None  # of a channel from `with_age`: `[..., T]`, the times up to this one
    _age: int = 0
    _coupling: Tensor | None = None  # as from `checked_coupling`
    _wiring: tuple[int, ...] | None = None  # each coupled element's control, after `reduced_to` has tied them in groups
    _layout: tuple[int, ...] | None = None  # as in `ArrayLayout.numbers`
    _axes: tuple[int, ...] | None = None  # for each batch axis, its place in `AXIS_NAMES`

    def _assemble(self, paths: dict[str, Tensor], direct: Array | None, power: Array, noise: Array) -> None:
        """Check and keep `paths`, which are the two hops with one batch shape, or the cascaded links."""
        first, *_ = paths.values()
        hops = "cascaded" not in paths
        *batch, users, senders, elements = (*paths["rx"].shape[:-1], *first.shape[-2:]) if hops else first.shape
        check_size(users, elements, senders)
        check_device(first.device)
        if direct is not None:
            paths["direct"] = as_tensor("direct", direct).to(first.device)
            wanted, found = [*batch, users, senders], list(paths["direct"].shape)
            if found[-2:] != wanted[-2:] or not broadcasts(found, wanted):
                raise ValueError(f"direct must have the shape [..., receiver, sender] = {wanted}, got {found}")
            paths["direct"] = paths["direct"].expand(wanted)
        for name, gain in paths.items():
            if gain.device != first.device:
                raise ValueError(f"{name} is on {gain.device}, but tx is on {first.device}")
            require_finite(name, gain, len(batch))
        dtype = complex_dtype(*paths.values())
        paths = {name: gain.to(dtype) for name, gain in paths.items()}
        self.tx, self.rx, self._cascaded, self.direct = map(paths.get, ("tx", "rx", "cascaded", "direct"))
        self._set_levels(power, noise, (*batch, users), first.device)
        self.uncertainty = None

    def _set_levels(self, power: Array, noise: Array, shape: tuple[int, ...], device: torch.device) -> None:
        self.power = self._checked_power(power, shape, device)
        self.noise = per_user("noise", noise, shape, device)
        require(self.noise > 0, "noise must be positive, but is zero", len(shape) - 1)

    def _checked_power(self, power: Array, shape: tuple[int, ...], device: torch.device) -> Tensor:
        return per_user("power", power, shape, device)

    @property
    def cascaded(self) -> Tensor:
        """`[..., K, J, N]`: the path from sender j via element n to receiver k. It leaves out any mutual coupling."""
        if self.tx is None or self.rx is None:
            return self._paths
        return self.rx.unsqueeze(-2) * self.tx.unsqueeze(-3)

    @property
    def _paths(self) -> Tensor:
        """`[..., J, N]`: `tx`, or else the cascaded links."""
        paths = self._cascaded if self.tx is None else self.tx
        assert paths is not None
        return paths

    @property
    def users(self) -> int:
        """K, the number of receivers."""
        return self.noise.shape[-1]

    @property
    def streams(self) -> int:
        """One for each antenna of each receiver."""
        return self.users * self.model.antennas

    @property
    def senders(self) -> int:
        """J: the transmitters of pairs, or a base station's antennas."""
        return self._paths.shape[-2]

    @property
    def elements(self) -> int:
        """N."""
        return self._paths.shape[-1] if self._wiring is None else max(self._wiring) + 1

    @property
    def batch_shape(self) -> torch.Size:
        return self.noise.shape[:-1]

    @property
    def dtype(self) -> torch.dtype:
        """complex64 or complex128."""
        return self._paths.dtype

    @property
    def device(self) -> torch.device:
        """Where the tensors live."""
        return self.noise.device

    def with_levels(self, power: Array | None = None, noise: Array | None = None) -> Self:
        """The same gains at another power or noise, in watts."""
        system = copy.copy(self)
        power, noise = self.power if power is None else power, self.noise if noise is None else noise
        system._set_levels(power, noise, self.noise.shape, self.device)
        return system

    def with_uncertainty(self, variance: Array | None) -> Self:
        """The same gains with another `uncertainty`, or taken as exact with None."""
        shape = (*self.noise.shape, self.senders)
        checked = None if variance is None else per_user("uncertainty", variance, shape, self.device)
        return self._replace(uncertainty=checked)

    @property
    def mutual_coupling(self) -> Tensor | None:
        """S, `[..., N, N]`, or None. One that all samples share is stored once, and this is a view of it."""
        return None if self._coupling is None else self._coupling.expand(*self.batch_shape, -1, -1)

    def with_mutual_coupling(self, coupling: Array | None) -> Self:
        """The same hops with another scattering matrix among the elements, or with none."""
        system = self._replace(_coupling=None)
        system._set_coupling(coupling)
        return system

    def _set_coupling(self, coupling: Array | None) -> None:
        if coupling is not None:
            check_combination(combinations.MUTUAL_COUPLING, combinations.CASCADED if self.tx is None else None)
            self._coupling = checked_coupling(coupling, self.batch_shape, self.elements, self._paths)

    def coupled_as(self, other: "System") -> Self:
        """With the mutual coupling of a channel that it was made from, which needs no second check."""
        if (matrix := other._coupling) is None:
            return self
        matrix = matrix if matrix.ndim == 2 else matrix.expand(*self.batch_shape, -1, -1)
        return self._replace(_coupling=matrix, _wiring=other._wiring)

    @property
    def features(self) -> list[str | None]:
        """Its entries in the table of what does not combine."""
        return [self.model.name, None if self._coupling is None else combinations.MUTUAL_COUPLING]

    @property
    def can_be_nulled(self) -> bool:
        """Whether a null is a question for the surface. One link has no interference, and antennas cancel their own."""
        return self.users > 1 and not self.model.has_precoder

    @property
    def layout(self) -> ArrayLayout | None:
        """The array's shape and its first element's corner, if they are known."""
        return None if self._layout is None else ArrayLayout.of(self._layout)

    def with_layout(self, shape: Sequence[int], corner: str) -> Self:
        """The same channel with its (elements a row, rows), and the `corner` of the first, such as "bottom_left"."""
        checked = checked_shape(shape, self.elements)
        assert checked is not None
        return self._replace(_layout=ArrayLayout(checked, one_of("corner", corner, CORNERS)).numbers)

    @property
    def named_axes(self) -> dict[str, int]:
        """The batch axes that are draws, times or subcarriers, such as {"subcarrier": 1}. The others are samples."""
        return {AXIS_NAMES[code]: axis for axis, code in enumerate(self._axes or ()) if code}

    @property
    def age(self) -> int:
        """The intervals since this channel was the present one. See `risnet.with_age`."""
        return self._age

    @property
    def simultaneous_axes(self) -> dict[str, int]:
        """The named axes along which a surface cannot change its setting, which are all but that of the times."""
        return {name: axis for name, axis in self.named_axes.items() if name != "time"}

    def with_axes(self, *names: str) -> Self:
        """The same channel, whose last batch axes are these: each "draw", "time", "subcarrier" or "sample"."""
        codes = [AXIS_NAMES.index(one_of("the name of an axis", name, AXIS_NAMES)) for name in names]
        named, spare = [code for code in codes if code], len(self.batch_shape) - len(codes)
        if spare < 0 or len(set(named)) < len(named):
            raise ValueError(f"{list(names)} must name distinct axes of the batch shape {list(self.batch_shape)}")
        return self._with_codes([0] * spare + codes)

    def _with_codes(self, codes: Sequence[int]) -> Self:
        return self._replace(_axes=tuple(codes) if any(codes) else None) if self._axes or any(codes) else self

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        systems = [self, *others]
        if (common := common_coupling([system._coupling for system in systems])) is not None:
            systems = [system._replace(_coupling=None) for system in systems]
        elif any(system._coupling is not None for system in systems):
            systems = [system._replace(_coupling=system._coupling_or_zero()) for system in systems]
        mapped = Record._map(systems[0], function, *systems[1:])
        if common is not None:
            mapped._coupling = common
        return mapped if len(mapped._axes or ()) == len(mapped.batch_shape) else mapped._with_codes(())

    def _converted(self, function: Callable[[Tensor], Tensor]) -> Self:
        tensors = {name: function(part) for name, part in vars(self).items() if isinstance(part, Tensor)}
        return self._replace(**tensors, **({} if self.past is None else {"past": self.past._converted(function)}))

    def _batched_parts(self) -> dict[str, Any]:
        return vars(self) | {"_coupling": self.mutual_coupling} if isinstance(self._coupling, Tensor) else vars(self)

    def _coupling_or_zero(self) -> Tensor:
        matrix = self._paths.new_zeros(()) if self._coupling is None else self._coupling
        return matrix.expand(*self.batch_shape, *[self._paths.shape[-1]] * 2)

    def __getitem__(self, index: Any) -> Self:
        picked = super().__getitem__(index)
        if self._axes is None:
            return picked
        return picked._with_codes(labels_after(self._axes, index, len(picked.batch_shape)))

    @classmethod
    def _join(cls, function: Callable[..., Tensor], tensors: Sequence[Self], dim: int = 0) -> Self:
        joined, codes = super()._join(function, tensors, dim), list(tensors[0]._axes or ())
        if function is not torch.stack or not codes or any(other._axes != tensors[0]._axes for other in tensors):
            return joined
        codes.insert(dim % (len(codes) + 1), 0)
        return joined._with_codes(codes)

    def by_sample(self, groups: Grouping) -> Self:
        """With one axis of samples, and then the shared axes."""
        codes = self._axes or (0,) * len(self.batch_shape)
        return self._map(groups.by_sample)._with_codes([0, *(codes[axis] for axis in groups.axes)])

    def rows(self, groups: Grouping) -> Self:
        """As solvers take it: `[B, C]`, or `[B]` if nothing is shared."""
        return self._map(groups.grouped)._with_codes(()) if groups.axes else self.flatten()

    def described_as(self, other: "System") -> Self:
        """With the layout and the names of the axes of a channel that it was made from."""
        labels = {name: vars(other)[name] for name in ("_layout", "_axes") if name in vars(other)}
        return self._replace(**labels) if labels and self.batch_shape == other.batch_shape else self

    def by_antenna(self) -> "System":
        """With a row of `tx` and of `rx` for each antenna."""
        return self

    def with_rows(self, rows: "System") -> Self:
        """The inverse of `by_antenna`, for one whose gains have been changed."""
        return cast(Self, rows)

    def as_pairs(self, answer: Any) -> "System":
        """The K pairs whose rates are this system's under `answer`, a `Solution` or v."""
        return self

    def with_paths(self, cascaded: Tensor, direct: Tensor | None) -> Self:
        """The same levels with other gains, which are not checked."""
        check_combination(*self.features, combinations.CASCADED)
        return self._replace(tx=None, rx=None, _cascaded=cascaded, direct=direct)

    def through(self, centre: Tensor, radius: Tensor) -> Self:
        """The system whose coefficients x stand for v = centre + radius * x, both `[N]`."""
        centre, radius, direct = centre.to(self.dtype), radius.to(self.dtype), self.direct
        if self._coupling is not None:
            return self._coupled_through(centre, radius)
        if not is_readable() or centre.any():
            direct = self.direct_or_zero() + self._reflected(centre)
        if self.rx is None:
            return self.with_paths(self.cascaded * radius, direct)
        return self._replace(rx=self.rx * radius, direct=direct)

    def _coupled_through(self, centre: Tensor, radius: Tensor) -> Self:
        assert self.tx is not None
        assert self.rx is not None
        assert self._coupling is not None
        if self._wiring is not None:
            centre, radius = centre[list(self._wiring)], radius[list(self._wiring)]
        tx, rx, coupling = centred(self.tx, self.rx, self._coupling, centre, len(self.batch_shape))
        direct = self.direct_or_zero() + self._replace(tx=tx)._reflected(centre)
        return self._replace(tx=tx, rx=rx * radius, direct=direct, _coupling=coupling * radius)

    def _reflected(self, v: Tensor) -> Tensor:
        return self._paths @ v if self.rx is None else (self.rx * v) @ self._paths.mT

    def reduced_to(self, controls: Controls) -> Self:
        """The system whose elements are the controls of a real surface."""
        if controls.unchanged:
            return self
        system = self.through(controls.centre, controls.radius)
        if controls.grouped and system._coupling is not None:  # the paths of a group's elements do not simply add up
            return system._replace(_wiring=tuple(controls.control.tolist()))
        if controls.grouped or system.tx is None or system.rx is None:
            return system.with_paths(controls.total(system.cascaded), system.direct)
        coupling = None if system._coupling is None else controls.total(controls.total(system._coupling.mT).mT)
        return system._replace(tx=controls.total(system.tx), rx=controls.total(system.rx), _coupling=coupling)

    def _replace(self, **parts: Any) -> Self:
        system = copy.copy(self)
        vars(system).update(parts)
        return system

    def _dtype_for(self, tensor: Tensor, dtype: torch.dtype | None) -> torch.dtype | None:
        return super()._dtype_for(tensor, dtype) if tensor.is_complex() else None  # the levels stay in double

    def amplitudes(self) -> tuple[Tensor, Tensor]:
        """The factors `[..., J, 1]` and `[..., K, 1]` that make every power and every noise 1."""
        noise = self.noise if self.uncertainty is None else self.noise + self.unknown_interference()
        return self.power.sqrt().unsqueeze(-1), noise.rsqrt().unsqueeze(-1)

    def unknown_interference(self) -> Tensor:
        """`[..., K]`: the interference that an estimate's errors stand for, in watts. No v removes it."""
        assert self.uncertainty is not None
        return cross_only(self.uncertainty * self.power.unsqueeze(-2)).sum(-1)

    def unknown_share(self) -> Tensor | float:
        """The share of `unknown_interference` in what the solvers count as noise; 0 for an exact channel."""
        if self.uncertainty is None:
            return 0.0
        unknown = self.unknown_interference()
        return unknown / (self.noise + unknown)

    def with_more_noise(self, factor: Tensor) -> Self:
        """With all that counts as noise, an estimate's uncertainty included, times `factor`, `[..., K]`."""
        uncertainty = None if self.uncertainty is None else self.uncertainty * factor.unsqueeze(-1)
        return self._replace(noise=self.noise * factor, uncertainty=uncertainty)

    def links(self, weights: Tensor | None = None, shared: bool = False, targets: Tensor | None = None) -> Links:
        """The gains in units of the noise, which is how solvers see them. The arguments are as in `Links`."""
        real, (send, hear) = real_of(self.dtype), self.amplitudes()
        scale = (hear * send.mT).to(real)
        direct = torch.zeros_like(scale, dtype=self.dtype) if self.direct is None else self.direct * scale
        weights = torch.ones_like(self.noise, dtype=real) if weights is None else weights.to(real)
        if self.tx is None or self.rx is None:
            paths: Paths = Cascade((self.cascaded * scale.unsqueeze(-1)).contiguous())
        else:
            hops = Hops.of(self.tx * send.to(real), self.rx * hear.to(real))
            paths = hops if self._coupling is None else coupled_paths(hops, self._coupling, self._wiring)
        return Links(paths, direct, weights, self.model, self._origin(shared), IDEAL, shared, targets)

    def _origin(self, shared: bool) -> Origin | None:
        if len(self.batch_shape) != 1 + shared:
            return None
        return Origin((self,), torch.arange(self.batch_shape[0], device=self.device))

    @classmethod
    def _alike(cls, records: Sequence[Self]) -> Sequence[Self]:
        if any(system.tx is None for system in records):
            records = [system.with_paths(system.cascaded, system.direct) for system in records]
        if any(system.direct is not None for system in records):
            records = [s._replace(direct=s.direct_or_zero()) for s in records]
        if any(system.uncertainty is not None for system in records):
            records = [s.with_uncertainty(0.0) if s.uncertainty is None else s for s in records]
        return records

    def direct_or_zero(self) -> Tensor:
        """The direct links, with zeros if they are blocked."""
        if self.direct is not None:
            return self.direct
        return self._paths.new_zeros(*self.noise.shape, self.senders)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"uncertainty": None} | state)
        vars(self).pop("elements", None)  # the first release's pickles hold it

    def _describe(self, sizes: str) -> str:
        sizes += ", an estimate" * (self.uncertainty is not None)
        sizes += ", with mutual coupling" * (self._coupling is not None)
        form = f"direct={self.direct is not None}, {str(self.dtype).removeprefix('torch.')}"
        return f"{type(self).__name__}(batch={list(self.batch_shape)}, {sizes}, {form})"


AnySystem = TypeVar("AnySystem", bound=System)


def check_channel(channel: object) -> None:
    """Refuse what is no channel."""
    if not isinstance(channel, System):
        raise TypeError(f"expected a risnet.Channel or Downlink, got {type(channel).__name__}")


def check_alike(name: str, other: System | None, channel: System) -> None:
    """Refuse another version of a channel, such as its estimate, that is of another kind or has other sizes."""
    if other is not None:
        check_channel(other)
        sizes = [(x.model.name, x.noise.shape, x.streams, x.senders, x.elements) for x in (other, channel)]
        if sizes[0] != sizes[1]:
            raise ValueError(f"{name} must have the sizes of channel, and be of its kind; got {other} and {channel}")


def shared_hops(tx: Tensor, rx: Tensor) -> dict[str, Tensor] | None:
    """The hops with one batch shape, where all samples share one of them; None if their batch shapes disagree."""
    for batch in (tx.shape[:-2], rx.shape[:-2]):
        if broadcasts(tx.shape[:-2], batch) and broadcasts(rx.shape[:-2], batch):
            return {
                name: hop if hop.shape[:-2] == batch else hop.expand(*batch, -1, -1)
                for name, hop in (("tx", tx), ("rx", rx))
            }
    return None
