"""Armijo ascent at unit modulus: steepest or conjugate, for any function of the gains."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.solvers.core.driver import Iterate
from risnet.support.batching import choose
from risnet.support.blocks import constant, is_readable
from risnet.support.phasors import inner, phasor, retraction, tangent
from risnet.systems.links import Links

MAX_BACKTRACKS = 30


class GainFunction(NamedTuple):
    """A function of the gains `[B, K, K]`: its value `[B]`, and its gradient in the gains."""

    value: Callable[[Tensor], Tensor]
    slopes: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class SearchState(Iterate):
    gains: Tensor
    value: Tensor
    gradient: Tensor  # Riemannian
    direction: Tensor
    length: Tensor  # the step that the next search tries first


def begin(links: Links, v: Tensor, function: GainFunction) -> SearchState:
    """The state at v, heading up the gradient."""
    gains = links.gains(v)
    gradient = tangent(v, links.adjoint(function.slopes(gains)))
    length = inner(gradient, gradient).clamp_min(1e-30).rsqrt()
    return SearchState(links, v, gains, function.value(gains), gradient, gradient, length)


def conjugate_step(state: SearchState, function: GainFunction) -> SearchState:
    """One step of Riemannian conjugate gradient, with the Hestenes-Stiefel rule."""
    moved = _backtrack(state, function, retraction, sufficient=0.1, shrink=0.5)
    gradient = tangent(moved.v, state.links.adjoint(function.slopes(moved.gains)))
    carried = tangent(moved.v, state.direction)
    change = gradient - tangent(moved.v, state.gradient)
    weight = (-inner(gradient, change) / inner(carried, change)).nan_to_num(0, 0, 0).clamp_min(0)
    direction = gradient + weight.unsqueeze(-1) * carried
    slope = inner(gradient, direction)
    # The slope along the old direction, at both ends of the step, tells how long the step should have been.
    before, after = inner(state.gradient, state.direction), inner(gradient, carried)
    stretch = (before / (before - after).clamp_min(0)).nan_to_num(1).clamp(0.5, 2)
    return replace(
        moved,
        gradient=gradient,
        direction=choose(slope > 0, direction, gradient),
        length=moved.length * stretch,
    )


def steepest_step(state: SearchState, function: GainFunction) -> SearchState:
    """One step of gradient ascent on the phases, with backtracking constants (0.3, 0.8)."""
    moved = _backtrack(state, function, lambda v, step: v * phasor((step * v.conj()).imag), 0.3, 0.8)
    gradient = tangent(moved.v, state.links.adjoint(function.slopes(moved.gains)))
    return replace(moved, gradient=gradient, direction=gradient, length=moved.length / 0.8)


def _backtrack(
    state: SearchState,
    function: GainFunction,
    move: Callable[[Tensor, Tensor], Tensor],
    sufficient: float,
    shrink: float,
) -> SearchState:
    """Shrink each sample's step until it gains a `sufficient` share of what the slope promises."""
    promise = sufficient * inner(state.gradient, state.direction)
    rounding = 4 * torch.finfo(promise.dtype).eps * state.value.abs()
    length = state.length.clamp(max=1e30)

    def is_good(value: Tensor, length: Tensor) -> Tensor:
        return value - state.value >= length * promise - rounding

    if not (readable := is_readable()):  # a block cannot stop early, so it tries all lengths in one product
        lengths = length * constant([shrink**power for power in range(MAX_BACKTRACKS)], length).unsqueeze(-1)
        gains = _gains_of_many(state.links, move(state.v, lengths.unsqueeze(-1) * state.direction))
        refused = (is_good(function.value(gains), lengths).cumsum(0) == 0).sum(0, keepdim=True)
        length = lengths.gather(0, refused.clamp_max(MAX_BACKTRACKS - 1)).squeeze(0)
    for _ in range(MAX_BACKTRACKS if readable else 1):
        v = move(state.v, length.unsqueeze(-1) * state.direction)
        gains = state.links.gains(v)
        value = function.value(gains)
        good = is_good(value, length)
        if readable and good.all():
            return replace(state, v=v, gains=gains, value=value, length=length)
        length = torch.where(good, length, shrink * length)
    return replace(choose(good, replace(state, v=v, gains=gains, value=value), state), length=length)


def _gains_of_many(links: Links, v: Tensor) -> Tensor:
    """`[T, B, K, K]` for T points of each sample, `[T, B, N]`, without T copies of the links."""
    reflected = links.geometry.coefficients(v).transpose(0, 1) @ links.dense().flatten(1, 2).mT
    return reflected.transpose(0, 1).unflatten(-1, links.direct.shape[1:]) + links.direct
