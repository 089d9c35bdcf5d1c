"""What every stage returns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from risnet.metrics import NULLED_DB, is_part_of_an_answer, mark_as_part
from risnet.support.arrays import as_tensor, broadcasts, coefficients
from risnet.support.grouping import Grouping
from risnet.support.precision import exact_products
from risnet.support.records import Record
from risnet.surfaces.kinds import geometry_of
from risnet.systems.links import Links
from risnet.systems.model import SystemModel
from risnet.systems.rates import max_isr_db_of

NOT_GIVEN: Any = None
AnySolution = TypeVar("AnySolution", bound="Solution")
_PATHS = ContextVar("paths", default=False)


class Status(IntEnum):
    """How a sample's run ended. Whatever the status, v is finite, and the surface can make it."""

    CONVERGED = 0
    """The stage met its goal: a null, a maximum, or simply the end of a fixed number of steps."""
    OUT_OF_ITERATIONS = 1
    """Still improving at the limit. Raise `max_iterations`, or use more effort or more frames."""
    STALLED = 2
    """Stopped improving short of a null, or broke down numerically; try another start. Or no frame has arrived."""
    INFEASIBLE = 3
    """Not nulled, and the channel fails a condition for nulling. `risnet.feasibility` says which."""
    MISFIT = 4
    """The frames of pilots do not fit the model. The `MisfitWarning` names the likely cause."""


@dataclass(frozen=True, repr=False)
class History(Record):
    """Figures of merit by iteration. Entry 0 is the start, and each sample's last value is repeated."""

    curves: Tensor  # [..., T, 3]

    @property
    def batch_shape(self) -> torch.Size:
        return self.curves.shape[:-2]

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"History(batch={list(self.batch_shape)}, T={self.curves.shape[-2]})"

    @property
    def sum_rate(self) -> Tensor:
        """`[..., T]`, unweighted, in bit/s/Hz."""
        return self.curves[..., 0]

    @property
    def min_rate(self) -> Tensor:
        """`[..., T]`, in bit/s/Hz."""
        return self.curves[..., 1]

    @property
    def max_isr_db(self) -> Tensor:
        """`[..., T]`."""
        return self.curves[..., 2]

    @staticmethod
    @torch.no_grad()
    @exact_products()
    def entry(links: Links, point: Tensor) -> Tensor:
        """One entry of the curves, `[B, 3]`."""
        rates = links.mean(links.rates(point))
        # A history on a dual uplink is scored again on its downlink.
        isr_db = rates[:, 0] if links.model.is_dual else links.max_isr_db(point, links.unknown_share())
        figures = torch.stack([rates.sum(-1), rates.amin(-1), isr_db], -1)
        return (
            torch.cat([figures, torch.view_as_real(point.resolve_conj()).flatten(-2)], -1) if _PATHS.get() else figures
        )

    @staticmethod
    @contextmanager
    def keeping_paths(keep: bool = True) -> Iterator[None]:
        """Histories that are made in this block also hold their points, for `rescored`."""
        token = _PATHS.set(keep)
        try:
            yield
        finally:
            _PATHS.reset(token)

    def rescored(self, links: Links, convert: Callable[[Tensor], Tensor] = Tensor.contiguous) -> "History":
        """The history of the kept points, after `convert`, on other links."""
        points = torch.view_as_complex(self.curves[..., 3:].unflatten(-1, (-1, 2)).contiguous())
        return History.along(links, [convert(point) for point in points.to(links.direct.dtype).unbind(1)])

    @staticmethod
    def along(links: Links, path: Sequence[Tensor]) -> "History":
        """The history of a sequence of points."""
        return History(torch.stack([History.entry(links, point) for point in path], 1))

    def padded(self, length: int) -> "History":
        """The curves held at their last value up to `length` entries."""
        index = torch.arange(length, device=self.curves.device).clamp_max(self.curves.shape[-2] - 1)
        return History(self.curves[..., index, :])

    def then(self, iterations: Tensor, later: "History") -> "History":
        """These curves for each sample's `iterations`, and the `later` ones from there on."""
        length = self.curves.shape[-2] + later.curves.shape[-2] - 1
        since = (torch.arange(length, device=iterations.device) - iterations.unsqueeze(-1)).unsqueeze(-1)
        tail = later.curves.take_along_dim(since.clamp(0, later.curves.shape[-2] - 1), -2)
        return History(torch.where(since < 0, self.padded(length).curves, tail))


@dataclass(frozen=True, repr=False)
class Solution(Record):
    """A configuration of the surface for each channel of a batch. It is indexed, moved and joined as a channel is.

    Attributes:
        v: `[..., N]`, what the elements reflect, in the channel's dtype and on its device. On an ideal surface it
            has unit modulus.
        iterations: `[...]`, the steps that each sample took.
        status: `[...]`, values of `Status`.
        history: present if the stage was called with `history=True`.
        precoder: for a downlink, `[..., M, K]`, in square roots of watts. A `MimoChannel` has
            `[..., K, M, min(M, A)]`.
        state: `[..., N]`, each element's state, where the surface has a finite set of them.
        predicted: `[...]`, for an answer from pilots: the share of the variation of unseen frames that the estimate
            predicts, from 0 to 1.
        scattering: `[..., N / G, G, G]`, the blocks of a connected surface. v is then their diagonal.
        transmission: `[..., N]`, what a two-sided surface passes on.
        behind: `[..., K]`, true for the users who hear `transmission` in place of v.
        amplifier_noise: `[...]`, the watts of noise at each element of an active surface.
        precoder_axes: how many axes the precoder has beyond the batch. It is 3 for a `MimoChannel`.

    With `shared=`, the shared axes have the size 1, except in the precoder. `Solution(v=v, precoder=w)` is enough for
    the metrics, and for a module of your own to return.
    """

    v: Tensor
    iterations: Tensor = NOT_GIVEN
    status: Tensor = NOT_GIVEN
    history: History | None = None
    precoder: Tensor | None = None
    state: Tensor | None = None
    predicted: Tensor | None = None
    scattering: Tensor | None = None
    transmission: Tensor | None = None
    behind: Tensor | None = None
    amplifier_noise: Tensor | None = None
    precoder_axes: int = 2

    labels = ("precoder_axes",)

    def __post_init__(self) -> None:
        if self.iterations is not None and self.status is not None:
            return
        parts = vars(self)
        for name in ("v", "precoder", "scattering", "transmission", "amplifier_noise"):
            parts[name] = None if parts[name] is None else as_tensor(name, parts[name])
        settings = self.v.shape[:-1]
        if self.precoder is not None and settings and self.precoder.ndim == len(settings) + 3:
            parts["precoder_axes"] = 3 if broadcasts(settings, self.precoder.shape[:-3]) else self.precoder_axes
        for name in ("iterations", "status"):
            if parts[name] is None:
                parts[name] = torch.zeros(self.v.shape[:-1], dtype=torch.long, device=self.v.device)

    @property
    def phase(self) -> Tensor:
        """`[..., N]`, in radians from -pi to pi."""
        return self.v.angle()

    @property
    def point(self) -> Tensor:
        """Between the stages of one call, the field `v` holds a whole point of the `Links`, and goes by this name."""
        return self.v

    def at(self, point: Tensor) -> Self:
        """The same solution at another point."""
        return replace(self, v=point)

    @staticmethod
    def of(v: Tensor, iterations: int = 0, history: History | None = None) -> "Solution":
        """The answer of a stage that takes a fixed number of steps."""
        status = torch.full(v.shape[:-1], Status.CONVERGED, device=v.device)
        return Solution(v, torch.full_like(status, iterations), status, history)

    @staticmethod
    def along(links: Links, path: Sequence[Tensor], iterations: int, history: bool) -> "Solution":
        """The same from its `path`, which for a `history` holds every point, and else at least the last."""
        return Solution.of(path[-1], iterations, History.along(links, path) if history else None)

    @property
    def batch_shape(self) -> torch.Size:
        return self.status.shape

    def expand(self, batch_shape: Sequence[int]) -> Self:
        """With a copy of a shared setting for each of its channels."""
        dims, precoder = len(self.batch_shape), self.precoder
        wide = replace(self, precoder=None)._map(lambda part: part.expand((*batch_shape, *part.shape[dims:])))
        return replace(
            wide, precoder=None if precoder is None else precoder.expand(*batch_shape, *[-1] * self.precoder_axes)
        )

    @property
    def _channels(self) -> torch.Size:
        """The channels' batch shape. Where they share a setting, only the precoders show it."""
        return self.batch_shape if self.precoder is None else self.precoder.shape[: -self.precoder_axes]

    def shared_axes(self, channels: torch.Size) -> tuple[int, ...]:
        """The axes of that batch shape along which it has one setting."""
        if len(self.batch_shape) != len(channels):
            return ()
        return tuple(axis for axis, size in enumerate(self.batch_shape) if size == 1 < channels[axis])

    def where(self, mask: Tensor, other: Self) -> Self:
        """This solution where the `mask`, which has the settings' batch shape, holds; elsewhere the `other`."""

        def pick(own: Tensor, theirs: Tensor) -> Tensor:
            return torch.where(mask.view(*mask.shape, *[1] * (own.ndim - mask.ndim)), own, theirs)

        first, second = self._alike([self, other])
        return first._map(pick, second)

    def by_sample(self, groups: Grouping) -> Self:
        """With one axis of samples, and then the shared axes. A part that is the same along those keeps the size 1."""

        def moved(part: Tensor, own_axes: int) -> Tensor:
            sizes = (1,) * len(groups.shape) + part.shape[: part.ndim - own_axes]
            full = [
                sizes[axis - len(groups.shape)] if axis in groups.axes else n for axis, n in enumerate(groups.shape)
            ]
            return groups.by_sample(part.expand((*full, *part.shape[part.ndim - own_axes :])))

        dims = len(self.batch_shape)
        setting = replace(self, precoder=None)._map(lambda part: moved(part, part.ndim - dims))
        return replace(setting, precoder=None if self.precoder is None else moved(self.precoder, self.precoder_axes))

    def with_shared_axes(self, count: int) -> Self:
        """A flat solution with so many axes of size 1 after the first. Its precoders have those axes already."""
        index = (slice(None), *[None] * count)
        return (
            replace(replace(self, precoder=None)._map(lambda part: part[index]), precoder=self.precoder)
            if count
            else self
        )

    def from_rows(self, groups: Grouping) -> Self:
        """A flat solution in the batch's own axes."""
        setting = replace(self, precoder=None)._map(groups.from_settings)
        return _known(replace(setting, precoder=None if self.precoder is None else groups.from_rows(self.precoder)))

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        mapped = super()._map(function, *others)
        return _known(mapped) if is_part_of_an_answer(self.v) else mapped

    def flatten(self) -> Self:
        return Record.flatten(self if self._channels == self.batch_shape else self.expand(self._channels))

    def __getitem__(self, index: Any) -> Self:
        """With shared settings, an index may pick channels. A mask may also be of the settings, as `status` gives."""
        settings, channels = self.batch_shape, self._channels
        if channels == settings or len(channels) != len(settings):
            return super().__getitem__(index)
        numbers = torch.arange(settings.numel(), device=self.v.device).view(settings)
        places = torch.arange(channels.numel(), device=self.v.device).view(channels)
        if getattr(index, "dtype", None) in (torch.bool, np.bool_) and tuple(index.shape) == settings:
            shared = [axis for axis, size in enumerate(settings) if size != channels[axis]]
            kept = [axis for axis in range(len(settings)) if axis not in shared]
            numbers, places = (
                x.permute(*kept, *shared).reshape(-1, *(x.shape[a] for a in shared)) for x in (numbers, places)
            )
            index = torch.as_tensor(index).flatten()
        owners, places = numbers.expand_as(places)[index], places[index]
        with suppress(IndexError):  # the settings stay shared, unless the index has picked among their channels
            if broadcasts(numbers[index].shape, owners.shape) and (numbers[index] == owners).all():
                owners = numbers[index]
        picked = Record.flatten(replace(self, precoder=None))._map(lambda part: part[owners])
        return replace(picked, precoder=cast(Tensor, self.precoder).flatten(0, len(channels) - 1)[places])

    @classmethod
    def _alike(cls, records: Sequence[Self]) -> Sequence[Self]:
        """The solutions with their histories, if any, padded to one length."""
        length = max(s.history.curves.shape[-2] if s.history else 0 for s in records)
        return [replace(s, history=s.history.padded(length)) if s.history else s for s in records]

    def __bool__(self) -> bool:
        return True

    def rescored(self, links: Links, convert: Callable[[Tensor], Tensor] = Tensor.contiguous) -> Self:
        """With its history, if it has one, as in `History.rescored`."""
        return replace(self, history=self.history.rescored(links, convert)) if self.history else self

    def tally(self) -> str:
        """How many samples ended with each status, in words."""
        counts = {status.name.lower().replace("_", " "): int((self.status == status).sum()) for status in Status}
        return ", ".join(f"{count} {name}" for name, count in counts.items() if count)

    def __repr__(self) -> str:
        parts = [f"batch={list(self.batch_shape)}", f"N={self.v.shape[-1]}", "" if self.v.is_meta else self.tally()]
        parts += [f.name for f in fields(self)[3:-1] if getattr(self, f.name) is not None]
        return f"Solution({', '.join(filter(None, parts))}, {str(self.v.dtype).removeprefix('torch.')})"


@dataclass(frozen=True, repr=False)
class SurfaceSolution(Solution):
    """A solution whose v is what a real surface reflects, and so must not be scaled to unit modulus."""


def _known(solution: AnySolution) -> AnySolution:
    """Let the metrics know, if its v alone would tell them too little."""
    kind, blocks, behind = geometry_of(solution), solution.scattering, solution.behind
    if not (
        kind.is_plain or (blocks is not None and blocks.shape[-1] == 1) or (behind is not None and not behind.any())
    ):
        mark_as_part(solution.v, kind.name)
    return solution


def realized(links: Links, found: Solution, through_controls: bool = True) -> Solution:
    """A solution at a point of the links, with what the surface does there and the precoder in their own fields."""
    setting, precoder = links.split(found.point)
    controls = links.controls if through_controls else None
    if controls is None:
        parts: Any = links.geometry.parts(setting)
        return found if precoder is None and parts["v"] is setting else replace(found, precoder=precoder, **parts)
    setting, state = controls.rounded(setting)
    parts = links.geometry.parts(setting)
    parts["v"], state = controls.to_elements(parts["v"], state)
    return SurfaceSolution(
        iterations=found.iterations,
        status=found.status,
        history=found.history,
        precoder=precoder,
        state=state,
        predicted=found.predicted,
        **parts,
    )


def as_solution(answer: Any, model: SystemModel) -> Solution:
    """A `Solution` for that kind of system, or the one of v and any precoder that comes with it."""
    if not isinstance(answer, Solution):
        answer = Solution(coefficients(answer), precoder=getattr(answer, "precoder", None))
    return answer if answer.precoder_axes == model.precoder_axes else replace(answer, precoder_axes=model.precoder_axes)


def at_power(solution: Solution, model: SystemModel, power: Tensor) -> Solution:
    """With its precoder, if it has one, in the caller's form and units."""
    if solution.precoder is None:
        return solution
    return replace(solution, precoder=model.at_power(solution.precoder, power), precoder_axes=model.precoder_axes)


def null_verdict(isr_db: Tensor, claimed: Tensor) -> Tensor:
    """`CONVERGED` exactly where there is a null; elsewhere, the reason that was claimed."""
    missed = claimed.masked_fill(claimed == Status.CONVERGED, Status.STALLED)
    return missed.masked_fill((isr_db < NULLED_DB) & (claimed != Status.MISFIT), Status.CONVERGED)


def count_uncertainty(links: Links, solution: Solution) -> Tensor:
    """The status of a search for a null, once an estimate's uncertainty is counted. Solvers null the estimate alone."""
    unknown, status = links.unknown_share(), solution.status
    if not isinstance(unknown, Tensor):
        return status
    missed = links.max_isr_db(links.point(solution.v, solution.precoder).detach(), unknown) >= NULLED_DB
    status = status.masked_fill(missed & (status == Status.CONVERGED), Status.STALLED)
    return status.masked_fill(missed & (least_isr_db(links) >= NULLED_DB), Status.INFEASIBLE)


def least_isr_db(links: Links) -> Tensor:
    """`[B]`: the maximum ISR that an estimate's errors leave, even if every signal were as strong as it can be."""
    unknown = links.unknown_share()
    return max_isr_db_of(
        links.strongest().diag_embed(), links.mean(unknown) if isinstance(unknown, Tensor) else unknown
    )
