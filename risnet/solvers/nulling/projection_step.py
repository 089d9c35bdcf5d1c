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
    stacked: Matrices  # [B, N, M + K]: the null space's basis and those rows, so that one product serves both
    offset: Tensor  # [B, M + K]
    conjugated: Matrices  # [B, M + K, N]: the same for the way back
    floor: Tensor  # [B, K]: it keeps the gradient finite as a signal passes through zero

    @staticmethod
    def of(links: Links, nullspace: Nullspace) -> "SignalPush":
        """It is kept with the null space, so that the stages of a pipeline share it too."""
        if "push" not in vars(nullspace):
            rows, direct = unit_links(*surviving_links(links, nullspace))
            stacked = Matrices(torch.cat([nullspace.transposed.dense, rows.mT], -1))
            conjugated = Matrices(torch.cat([nullspace.conjugated.dense, rows.conj()], 1))
            offset, floor = torch.cat([nullspace.offset, direct], -1), torch.full_like(direct, 1e-3)
            vars(nullspace)["push"] = SignalPush(rows, direct, stacked, offset, conjugated, floor)
        push: SignalPush = vars(nullspace)["push"]
        return push

    def residual_and_slope(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The null space's residual, `[B, M]`; and the weights `[B, K]` under which the rows add up to the gradient."""
        users = self.rows.shape[1]
        residual, signal = self.stacked.weighted_by(v, plus=self.offset).tensor_split([-users], -1)
        return residual, signal / torch.addcmul(self.floor, signal, signal.conj())


@dataclass(frozen=True)
class ProjectionState(NullingIterate):
    previous: Tensor  # [B, N]: v one step earlier
    signals: SignalPush | None = None  # for steps that push
    overshoot: Tensor | None = None  # [B, N]: the last step's |target| - 1, for steps that carry it


def projection_step(state: ProjectionState, sizes: StepSizes) -> ProjectionState:
    """With `excess` the way from the null space to a point, and `ascent` the gradient of the signals' logs:

    target = v - step_size excess(v (1 - carry overshoot)) + momentum (v - previous) + push ascent(v)
    v      = target / |target|
    """
    step_size, momentum, push, carry = sizes
    v, nullspace, signals, overshoot = state.v, state.nullspace, state.signals, state.overshoot
    pushing = signals if isinstance(push, Tensor) or push else None
    if pushing is not None:
        residual, slope = pushing.residual_and_slope(v)
    if pushing is None or overshoot is not None:
        residual = nullspace.residual(v if overshoot is None else v * (1 - carry * overshoot))

    if isinstance(momentum, Tensor):
        ahead = v + momentum * (v - state.previous)
    else:
        ahead = v.add(v - state.previous, alpha=momentum) if momentum else v  # `lerp` is slow on complex numbers
    if pushing is not None:
        users, elements = pushing.rows.shape[1:]
        weights = torch.cat([residual * -step_size, slope * (push * (elements / users))], -1)
        target = pushing.conjugated.weighted_by(weights, plus=ahead)
    elif isinstance(step_size, Tensor):
        target = ahead - step_size * nullspace.conjugated.weighted_by(residual)
    else:
        target = nullspace.conjugated.weighted_by(residual, plus=ahead, alpha=-step_size)
    moved = project(target)
    overshoot = None if overshoot is None else (target * moved.conj()).real - 1
    return ProjectionState(state.links, moved, nullspace, v, signals, overshoot)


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
