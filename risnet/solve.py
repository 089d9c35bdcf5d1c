"""The best method that we have for each job, with nothing to tune. Answers are detached, unless `differentiable`."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from risnet.metrics import Answer
from risnet.objectives.named import as_objective, check_rates
from risnet.objectives.own import ObjectiveFunction, OwnObjective
from risnet.recipes.differentiable import Differentiable
from risnet.recipes.own import OwnSolver
from risnet.recipes.recipe import Recipe
from risnet.solution import Solution
from risnet.solvers.core.chunks import chunk_size
from risnet.solvers.core.stage import Stage
from risnet.support.arrays import Array
from risnet.support.checks import flag
from risnet.support.errors import warn
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System


@torch.no_grad()
def null_interference(
    channel: System,
    start: Answer | None = None,
    progress: bool = False,
    surface: Surface | None = None,
    shared: SharedAxes = None,
    effort: str = "balanced",
) -> Solution:
    """Null all interference to a maximum ISR below -60 dB, with strong desired signals.

    A sample's status is `CONVERGED` exactly if it is nulled. Otherwise v is the point of the lowest maximum
    ISR that was found, and `risnet.feasibility` says what stands in the way. The other arguments are those of
    `maximize_sum_rate`; a `surface` must have continuous phases. On ideal elements without `shared`, more `effort`
    finds a null with stronger signals.
    """
    stage = _cached("nulling", effort, None, None, start, surface, shared, differentiable=False)
    return stage(channel, start, progress=progress)


def maximize_sum_rate(
    channel: System,
    effort: str = "balanced",
    weights: Array | None = None,
    bits: int | None = None,
    csi_error: float | None = None,
    start: Answer | None = None,
    progress: bool = False,
    surface: Surface | None = None,
    shared: SharedAxes = None,
    differentiable: bool = False,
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
        shared: a batch axis, or a tuple of them, along which the channels share one setting. v has the size 1 there,
            and each user's rate counts as its mean along them.
        differentiable: go on to the exact maximum, and let the answer carry its derivative in the channel and the
            weights. It needs continuous phases.
    """
    stage = _cached("sum_rate", effort, bits, csi_error, start, surface, shared, differentiable)
    with _autograd_if(differentiable):
        return stage(channel, start, weights=weights, progress=progress)


def maximize_min_rate(
    channel: System,
    effort: str = "balanced",
    bits: int | None = None,
    csi_error: float | None = None,
    start: Answer | None = None,
    progress: bool = False,
    surface: Surface | None = None,
    shared: SharedAxes = None,
    differentiable: bool = False,
) -> Solution:
    """Maximize the worst pair's rate. The arguments are those of `maximize_sum_rate`."""
    stage = _cached("min_rate", effort, bits, csi_error, start, surface, shared, differentiable)
    with _autograd_if(differentiable):
        solution = stage(channel, start, progress=progress)
    if not checked_axes(shared):  # else the user's other channels may have a path
        warn_of_cut_off_users(channel)
    return solution


def minimize_power(
    link: System,
    rates: Array,
    effort: str = "balanced",
    surface: Surface | None = None,
    start: Answer | None = None,
    progress: bool = False,
    shared: SharedAxes = None,
    differentiable: bool = False,
) -> Solution:
    """Give each user of a `Downlink` its rate, at the least power. That power is the precoder's squared norm.

    `rates` is in bit/s/Hz, and broadcasts to `[..., K]`. A sample that needs more than `link.power` is `INFEASIBLE`.
    With `shared`, every channel meets its rates, and their mean power is the least. The other arguments are those of
    `maximize_sum_rate`.

    >>> import risnet
    >>> link = risnet.DownlinkScenario().sample(2, generator=0)
    >>> risnet.rates(link, minimize_power(link, rates=0.5)).round(decimals=3).unique().tolist()
    [0.5]
    """
    stage = solver("min_power", effort, None, None, start is not None, surface, shared, rates, differentiable)
    with _autograd_if(differentiable):
        return stage(link, start, progress=progress)


def maximize(
    channel: System,
    objective: Callable[..., Tensor],
    start: Answer | None = None,
    progress: bool = False,
    surface: Surface | None = None,
    data: Array | Mapping[str, Array] | None = None,
    shared: SharedAxes = None,
    differentiable: bool = False,
    effort: str = "balanced",
    full_power: bool | None = None,
) -> Solution:
    """Maximize `objective(channel, v)`, which gives one differentiable number for each channel of a flat batch.

    It is called on parts of the batch. Without `start`, the search runs from the sum-rate answer and from the max-min
    answer, and the better end is kept. A downlink's precoder is searched too. The objective then gets the
    downlink under that precoder, as from `with_precoder`. But one that has an argument `precoder` gets the downlink
    itself, and the precoder as that keyword.

    Args:
        channel: any batch of channels or downlinks.
        objective: the function. On a connected, two-sided or active surface, its v is a `Solution`.
        start: coefficients or a `Solution` to refine.
        progress: whether to show a progress bar.
        surface: the real elements. Among finite states, the search calls the objective for every move.
        data: a tensor that begins with the batch axes, or a dict of them. The objective gets its samples' rows, as the
            keyword `data`.
        shared: as in `maximize_sum_rate`. The objective's channel then has these axes after that of the samples, and v
            has the size 1 along them. It gives a number for each sample, or one for each channel, whose mean counts.
        differentiable: as in `maximize_sum_rate`. The derivative is also in `data`, and in any tensor that the
            objective uses. The objective must have a second derivative.
        effort: "fast", "balanced" or "best", which also tries random initial points.
        full_power: with False, a base station may send with less than its power, as an energy efficiency needs. Left
            out, it sends with all, and there is a warning where less would be better.

    >>> import risnet
    >>> channel = risnet.Scenario(users=3, elements=16).sample(2, generator=0)
    >>> maximize(channel, lambda channel, v: risnet.rates(channel, v).log().sum(-1)).v.shape  # proportional fairness
    torch.Size([2, 16])
    """
    if not isinstance(as_objective(objective), OwnObjective):
        raise TypeError(
            f"objective must be a function of the channel and v; risnet.solver takes the name {objective!r}"
        )
    stage = OwnSolver(objective, effort, start is not None, surface, shared, differentiable, full_power)
    stage.data = data
    solution: Solution = stage(channel, start, progress=progress)
    return solution


def solver(
    objective: str | ObjectiveFunction,
    effort: str = "balanced",
    bits: int | None = None,
    csi_error: float | None = None,
    refine: bool = False,
    surface: Surface | Mapping[str, Any] | None = None,
    shared: SharedAxes = None,
    rates: Array | None = None,
    differentiable: bool = False,
    full_power: bool | None = None,
) -> Stage:
    """The stage behind one of the functions above, for pipelines, configs and histories.

    `objective` is "sum_rate", "min_rate", "nulling", "min_power" with its `rates`, or a function as in `maximize`.
    With `refine`, it is the stage behind `start=`, which stays near the v that it is called with.
    """
    check_rates(objective, rates)
    if isinstance(as_objective(objective), OwnObjective):
        if csi_error is not None:
            raise ValueError("csi_error goes with a named objective, since your own function sees the channel as it is")
        return OwnSolver(objective, effort, refine, as_surface(surface, bits), shared, differentiable, full_power)
    if full_power is not None:
        raise ValueError(f"full_power goes with an objective of your own, not {objective}")
    recipe = Recipe(str(objective), effort, refine, False, as_surface(surface, bits), shared, csi_error, rates)
    return Differentiable(recipe) if flag("differentiable", differentiable) else recipe


def _as_stage(function: Callable[..., Solution], keywords: Mapping[str, Any]) -> Stage | None:
    """The stage behind one of those functions with these keywords, if they are all that a stage can hold."""
    settings = {"objective": ONE_CALL[function], **keywords}
    return solver(**settings) if settings["objective"] and settings.keys() <= _SETTINGS else None


ONE_CALL: dict[Callable[..., Solution], str | None] = {
    null_interference: "nulling",
    maximize_sum_rate: "sum_rate",
    maximize_min_rate: "min_rate",
    minimize_power: "min_power",
    maximize: None,
}
_SETTINGS = inspect.signature(solver).parameters.keys()
for _function in ONE_CALL:  # so that a comparison can tell it of the problem
    vars(_function)["as_stage"] = _as_stage

_solvers = lru_cache(maxsize=32, typed=True)(solver)  # stages hold settings only, so calls can share them


def _cached(
    objective: str, effort: str, bits: Any, csi_error: Any, start: Any, surface: Any, shared: Any, differentiable: Any
) -> Stage:
    problem = csi_error, start is not None, as_surface(surface), checked_axes(shared)
    return _solvers(objective, effort, bits, *problem, None, flag("differentiable", differentiable))


def _autograd_if(differentiable: bool) -> torch.set_grad_enabled:
    return torch.set_grad_enabled(bool(differentiable) and torch.is_grad_enabled())


@torch.no_grad()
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
