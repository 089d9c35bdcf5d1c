"""The best method that we have for each job, with nothing to tune. The answers are detached from autograd."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import torch

from risnet.metrics import Answer
from risnet.recipes.discrete import GroupedStates
from risnet.recipes.recipe import EFFORTS, Recipe
from risnet.solvers.ascent.quasi_newton import QuasiNewton
from risnet.solvers.error_aware import ErrorAware
from risnet.solvers.objectives import ObjectiveFunction
from risnet.solvers.on_surface import OnSurface
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.selection import BestOf
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Stage, chunk_size
from risnet.support.arrays import Array
from risnet.support.errors import warn
from risnet.surfaces.controls import reduces_exactly
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System, check_channel


@torch.no_grad()
def null_interference(
    channel: System, start: Answer | None = None, progress: bool = False, surface: Surface | None = None
) -> Solution:
    """Null all interference to a maximum ISR below -60 dB, with strong desired signals.

    A sample's status is `CONVERGED` exactly if it is nulled. Otherwise v is the point of the lowest maximum
    ISR that was found, and `risnet.feasibility` says what stands in the way. The other arguments are those of
    `maximize_sum_rate`; a `surface` must have continuous phases.
    """
    stage = _shared_solver("nulling", refine=start is not None, surface=as_surface(surface))
    return stage(channel, start, progress=progress)


@torch.no_grad()
def maximize_sum_rate(
    channel: System,
    effort: str = "balanced",
    weights: Array | None = None,
    bits: int | None = None,
    csi_error: float | None = None,
    start: Answer | None = None,
    progress: bool = False,
    surface: Surface | None = None,
) -> Solution:
    """Maximize the sum of the rates.

    Args:
        channel: any batch of channels or downlinks. For a downlink, the solution also holds the precoder.
        effort: "fast", "balanced" or "best". More effort never gives a sample a worse answer.
        weights: `[..., K]`, each pair's weight in the sum.
        bits: keep v on the grid exp(2 pi j m / 2^bits); short for `surface=Surface(bits=bits)`.
        csi_error: the channel is an estimate with this relative error, as in `risnet.with_csi_error`.
            The rates that are maximized then count the error's expected leakage.
        start: coefficients or a `Solution` to refine. The answer is never worse than it is, once the surface makes it.
        progress: whether to show a progress bar.
        surface: the real elements. v is then what they reflect.
    """
    stage = _shared_solver("sum_rate", effort, bits, csi_error, refine=start is not None, surface=as_surface(surface))
    return stage(channel, start, weights=weights, progress=progress)


@torch.no_grad()
def maximize_min_rate(
    channel: System,
    effort: str = "balanced",
    bits: int | None = None,
    csi_error: float | None = None,
    start: Answer | None = None,
    progress: bool = False,
    surface: Surface | None = None,
) -> Solution:
    """Maximize the worst pair's rate. The arguments are those of `maximize_sum_rate`."""
    stage = _shared_solver("min_rate", effort, bits, csi_error, refine=start is not None, surface=as_surface(surface))
    solution = stage(channel, start, progress=progress)
    warn_of_cut_off_users(channel)
    return solution


def maximize(
    channel: System, objective: ObjectiveFunction, start: Answer | None = None, progress: bool = False
) -> Solution:
    """Maximize `objective(channel, v)`, which gives one differentiable number for each channel of a flat batch.

    It is called on parts of the batch, so it must take what it needs from the channel that it is given. Without
    `start`, the search runs from the sum-rate answer and from the max-min answer, and the better end is kept.

    >>> import risnet
    >>> channel = risnet.Scenario(users=3, elements=16).sample(2, generator=0)
    >>> maximize(channel, lambda channel, v: risnet.rates(channel, v).log().sum(-1)).v.shape  # proportional fairness
    torch.Size([2, 16])
    """
    check_channel(channel)
    with torch.inference_mode(False), torch.no_grad():
        channel, stage = channel.detach().to(copy=True), QuasiNewton(objective)  # fit for autograd, whatever it was
        if start is None:
            ends = (Pipeline(solver(name), stage) for name in ("sum_rate", "min_rate"))
            return BestOf(*ends, objective=objective)(channel, progress=progress)
        return stage(channel, start, progress=progress)


def solver(
    objective: str,
    effort: str = "balanced",
    bits: int | None = None,
    csi_error: float | None = None,
    refine: bool = False,
    surface: Surface | Mapping[str, Any] | None = None,
) -> Stage:
    """The stage behind one of the three functions, for pipelines, configs and histories.

    `objective` is "sum_rate", "min_rate" or "nulling". Nulling has one level of effort. With `refine`, it is the
    stage behind `start=`, which stays near the v that it is called with.
    """
    surface = as_surface(surface, bits)
    discrete = surface is not None and surface.state_count is not None
    stage: Stage = Recipe(objective, effort, refine, discrete)
    if objective == "nulling" and (csi_error is not None or discrete):
        raise ValueError("a null survives neither bits, states nor csi_error; maximize sum_rate or min_rate instead")
    if surface is not None and reduces_exactly(surface):
        stage = OnSurface(stage, surface, aware=True)
    elif surface is not None:
        efforts = EFFORTS[: EFFORTS.index(effort) + 1]
        levels = [OnSurface(Recipe(objective, level, refine, discrete), surface, aware=True) for level in efforts]
        stage = OnSurface(GroupedStates(objective, refine, *levels), surface, aware=True, reduce=False)
    return stage if csi_error is None else ErrorAware(stage, csi_error)


_shared_solver = lru_cache(maxsize=32, typed=True)(solver)  # stages hold settings only, so calls can share them


def warn_of_cut_off_users(channel: System) -> None:
    """No v helps a user who has no path or no power, so the minimum rate is zero whatever the solver does."""
    flat = channel.flatten()
    size = chunk_size(flat.users, flat.elements, flat.dtype, flat.device, flat.senders)
    for first in range(0, len(flat), size):
        if len(cut_off := (flat[first : first + size].links().strongest() == 0).nonzero()):
            sample, user = cut_off[0].tolist()
            where = f"user {user} of sample {first + sample} has no path or no power"
            warn(f"{where}, so the minimum rate is zero whatever v is")
            return
