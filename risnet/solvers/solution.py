"""What every stage returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import torch
from torch import Tensor

from risnet.channels.links import Links
from risnet.metrics import max_isr_db_of, rates_of
from risnet.records import Record


class Status(IntEnum):
    """How a sample's run ended. Whatever the status, v is finite and has unit modulus."""

    CONVERGED = 0
    """The stage met its goal: a null, a maximum, or simply the end of a fixed number of steps."""
    OUT_OF_ITERATIONS = 1
    """Still improving at the limit. Raise `max_iterations`, or use more effort."""
    STALLED = 2
    """Stopped improving short of a null, or broke down numerically. Try another start."""
    INFEASIBLE = 3
    """Not nulled, and the channel fails a condition for nulling. `risnet.feasibility` says which."""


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
    def point(links: Links, v: Tensor) -> Tensor:
        """One entry of the curves, `[B, 3]`."""
        with torch.no_grad():
            gains = links.gains(v)
            rates = rates_of(gains)
            return torch.stack([rates.sum(-1), rates.amin(-1), max_isr_db_of(gains)], -1)

    @staticmethod
    def along(links: Links, path: Sequence[Tensor]) -> "History":
        """The history of a sequence of coefficients."""
        return History(torch.stack([History.point(links, v) for v in path], 1))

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
        v: `[..., N]`, of unit modulus, in the channel's dtype and on its device.
        iterations: `[...]`, the steps that each sample took.
        status: `[...]`, values of `Status`.
        history: present if the stage was called with `history=True`.
    """

    v: Tensor
    iterations: Tensor
    status: Tensor
    history: History | None = None

    @property
    def phase(self) -> Tensor:
        """`[..., N]`, in radians from -pi to pi."""
        return self.v.angle()

    @staticmethod
    def of(v: Tensor, iterations: int = 0, history: History | None = None) -> "Solution":
        """The answer of a stage that takes a fixed number of steps."""
        status = torch.full(v.shape[:-1], Status.CONVERGED, device=v.device)
        return Solution(v, torch.full_like(status, iterations), status, history)

    @property
    def batch_shape(self) -> torch.Size:
        return self.status.shape

    @classmethod
    def _alike(cls, records: Sequence[Self]) -> Sequence[Self]:
        """The solutions with their histories, if any, padded to one length."""
        length = max(s.history.curves.shape[-2] if s.history else 0 for s in records)
        return [replace(s, history=s.history.padded(length)) if s.history else s for s in records]

    def __bool__(self) -> bool:
        return True

    def tally(self) -> str:
        """How many samples ended with each status, in words."""
        counts = {status.name.lower().replace("_", " "): int((self.status == status).sum()) for status in Status}
        return ", ".join(f"{count} {name}" for name, count in counts.items() if count)

    def __repr__(self) -> str:
        parts = [f"batch={list(self.batch_shape)}", f"N={self.v.shape[-1]}", "" if self.v.is_meta else self.tally()]
        parts += [f.name for f in fields(self)[3:] if getattr(self, f.name) is not None]
        return f"Solution({', '.join(filter(None, parts))}, {str(self.v.dtype).removeprefix('torch.')})"
