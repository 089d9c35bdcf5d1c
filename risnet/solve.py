"""The best method that we have for each job, with nothing to tune. Answers are detached, unless `differentiable`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from risnet.learned.head import head_in
from risnet.metrics import Answer
from risnet.objectives.named import RATES, check_rates
from risnet.objectives.own import OwnObjectiveOn
from risnet.problem import PLAIN, Problem
from risnet.recipes.differentiable import Differentiable, with_derivative
from risnet.recipes.recipe import Recipe
from risnet.solution import Solution
from risnet.solvers.ascent.quasi_newton import QuasiNewton
from risnet.solvers.composition.held import Held
from risnet.solvers.composition.on_surface import on_surface, problems_in
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import BestOf
from risnet.solvers.core.chunks import chunk_size
from risnet.solvers.core.stage import Stage
from risnet.solvers.downlink.precoders import NoSurface
from risnet.support.arrays import Array
from risnet.support.checks import flag
from risnet.support.errors import warn
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System, check_channel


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
) -> Solution:
    """Maximize `objective(channel, v)`, which gives one differentiable number for each channel of a flat batch.

    It is called on parts of the batch. Without `start`, the search runs from the sum-rate answer and from the max-min
    answer, and the better end is kept. A downlink's precoder is searched too, at full power. The objective then gets
    the downlink under that precoder, as from `with_precoder`. But one that has an argument `precoder` gets the downlink
    itself, and the precoder as that keyword.

    Args:
        channel: any batch of channels or downlinks.
        objective: the function. On a connected, two-sided or active surface, its v is a `Solution`.
        start: coefficients or a `Solution` to refine.
        progress: whether to show a progress bar.
        surface: the real elements, which must have continuous phases.
        data: a tensor that begins with the batch axes, or a dict of them. The objective gets its samples' rows, as the
            keyword `data`.
        shared: as in `maximize_sum_rate`. The objective's channel then has these axes after that of the samples, and v
            has the size 1 along them. It gives a number for each sample, or one for each channel, whose mean counts.
        differentiable: as in `maximize_sum_rate`. The derivative is also in `data`, and in any tensor that the
            objective uses. The objective must have a second derivative.

    >>> import risnet
    >>> channel = risnet.Scenario(users=3, elements=16).sample(2, generator=0)
    >>> maximize(channel, lambda channel, v: risnet.rates(channel, v).log().sum(-1)).v.shape  # proportional fairness
    torch.Size([2, 16])
    """
    check_channel(channel)
    surface = as_surface(surface)
    if surface is not None and surface.state_count is not None:
        raise ValueError("maximize follows the gradient, so it needs continuous phases, not bits or states")
    problem = Problem(surface=surface, shared=checked_axes(shared))
    groups = problem.grouping(channel)
    wants_gradient = flag("differentiable", differentiable) and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wants_gradient):
        channel = channel.to(copy=True)  # fit for autograd, whatever it was
        own = OwnObjectiveOn(objective, channel, groups, data)
        problem = replace(problem, objective=own)
        stage: Stage = QuasiNewton(own)
        if start is None:
            stage = BestOf(*(Pipeline(Recipe(name), stage) for name in RATES), objective=own)
        search = partial(stage.solve_problem, problem, channel, start, progress=flag("progress", progress))
        return with_derivative(problem, channel, search, start) if differentiable else search()


def solver(
    objective: str,
    effort: str = "balanced",
    bits: int | None = None,
    csi_error: float | None = None,
    refine: bool = False,
    surface: Surface | Mapping[str, Any] | None = None,
    shared: SharedAxes = None,
    rates: Array | None = None,
    differentiable: bool = False,
) -> Stage:
    """The stage behind one of the functions above, for pipelines, configs and histories.

    `objective` is "sum_rate", "min_rate", "nulling", or "min_power" with its `rates`. With `refine`, it is the stage
    behind `start=`, which stays near the v that it is called with.
    """
    check_rates(objective, rates)
    recipe = Recipe(objective, effort, refine, False, as_surface(surface, bits), shared, csi_error, rates)
    return Differentiable(recipe) if flag("differentiable", differentiable) else recipe


def held_to(scheme: Stage, problem: Problem) -> Stage:
    """The scheme, so that it gives only answers that the problem allows. One that uses no surface stays as it is.

    Where the problem names no surface or no rates to meet, a `SurfaceHead` in the scheme may.
    """
    if (head := head_in(scheme)) is not None and not problems_in(scheme):
        problem = _with_limits_of(replace(head.problem, weights=problem.weights), problem)
    if not problem.limits_answers or any(isinstance(part, NoSurface) for part in scheme.modules()):
        return scheme
    scheme = scheme.told_of(problem)
    own = scheme.own_problem or PLAIN
    wanted = replace(_with_limits_of(own, problem), csi_error=None)
    if own.has_the_limits_of(wanted):
        return scheme
    if scheme.native and wanted.is_about_v_alone and not problems_in(scheme):  # it can then use the elements' controls
        return on_surface(scheme if isinstance(scheme, Pipeline) else Pipeline(scheme), problem.surface)
    return Held(scheme, wanted)


def _with_limits_of(own: Problem, problem: Problem) -> Problem:
    """The problem's objective, surface and shared axes. Only a limit that it does not set stays the scheme's `own`."""
    keeps_rates = own.objective.sets_precoder and not problem.objective.sets_precoder
    objective = own.objective if keeps_rates else problem.objective
    return replace(
        own, objective=objective, surface=problem.surface or own.surface, shared=problem.shared or own.shared
    )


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
