"""The one step of alternating projection (AP), which the solvers and the unrolled layer all take."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.solvers.nulling.base import NullingIterate
from risnet.support.phasors import project, squared
from risnet.support.products import Matrices
from risnet.systems.links import Links
from risnet.systems.nullspace import Nullspace


class StepSizes(NamedTuple):
    """The constants of one step. They are all numbers, or all tensors. With these defaults, the step is the paper's."""

    step_size: Tensor | float = 1.0
    momentum: Tensor | float = 0.0
    push: Tensor | float = 0.0
    carry: Tensor | float = 0.0


@dataclass(frozen=True)
class SignalPush:
    """The gradient of sum_k log |gain[k,k]|^2 within the null space, scaled to about one radian an element."""

    rows: Tensor  # [B, K, N]: the desired links as they act after the projection, at unit power
    direct: Tensor  # [B, K]: their direct parts
    columns: Matrices  # the rows, laid out for the signals
    conjugated: Matrices  # and for the way back
    floor: Tensor  # [B, K]: it keeps the gradient finite as a signal passes through zero

    @staticmethod
    def of(links: Links, nullspace: Nullspace) -> "SignalPush":
        """It is kept with the null space, so that the stages of a pipeline share it too."""
        if "push" not in vars(nullspace):
            rows, direct = unit_links(*surviving_links(links, nullspace))
            laid_out = Matrices.of(rows.mT), Matrices.of(rows.conj())
            vars(nullspace)["push"] = SignalPush(rows, direct, *laid_out, torch.full_like(direct, 1e-3))
        push: SignalPush = vars(nullspace)["push"]
        return push

    def add(self, target: Tensor, v: Tensor, size: Tensor | float) -> Tensor:
        """target + size * (the gradient at v)."""
        signal = self.columns.weighted_by(v, plus=self.direct)
        slope = signal / torch.addcmul(self.floor, signal, signal.conj())
        if isinstance(size, Tensor):
            slope, size = slope * size, 1.0
        users, elements = self.rows.shape[1:]
        return self.conjugated.weighted_by(slope, plus=target, alpha=size * (elements / users))


@dataclass(frozen=True)
class ProjectionState(NullingIterate):
    previous: Tensor  # [B, N]: v one step earlier
    signals: SignalPush | None = None  # for steps that push
    pull: Tensor | None = None  # [B, N]: the last step's |target| - 1, for steps that carry it


def projection_step(state: ProjectionState, sizes: StepSizes) -> ProjectionState:
    """With `excess` the way from the null space to a point, and `ascent` the gradient of the signals' logs:

    target = v - step_size excess(v (1 - carry pull)) + momentum (v - previous) + push ascent(v)
    v      = target / |target|
    """
    step_size, momentum, push, carry = sizes
    v, nullspace, signals, pull = state.v, state.nullspace, state.signals, state.pull
    residual = nullspace.residual(v if pull is None else v * (1 - carry * pull))
    if isinstance(step_size, Tensor) or isinstance(momentum, Tensor):
        target = v - step_size * nullspace.conjugated.weighted_by(residual) + momentum * (v - state.previous)
    else:
        ahead = v.add(v - state.previous, alpha=momentum) if momentum else v  # `lerp` is slow on complex numbers
        target = nullspace.conjugated.weighted_by(residual, plus=ahead, alpha=-step_size)
    if signals is not None and (isinstance(push, Tensor) or push):
        target = signals.add(target, v, push)
    moved = project(target)
    pull = None if pull is None else (target * moved.conj()).real - 1
    return ProjectionState(state.links, moved, nullspace, v, signals, pull)


def surviving_links(links: Links, nullspace: Nullspace) -> tuple[Tensor, Tensor]:
    """The desired links as they act after the projection: gain[k, k] = rows[k] . v + direct[k]."""
    desired = links.desired()
    overlap = desired @ nullspace.conjugated.dense.mT
    direct = links.direct.diagonal(dim1=-2, dim2=-1) - (overlap * nullspace.offset.unsqueeze(1)).sum(-1)
    return desired - overlap @ nullspace.transposed.dense.mT, direct


def unit_links(rows: Tensor, direct: Tensor) -> tuple[Tensor, Tensor]:
    """Links scaled to unit power under random phases."""
    scale = (squared(rows).sum(-1) + squared(direct)).clamp_min(1e-30).rsqrt()
    return rows * scale.unsqueeze(-1), direct * scale
