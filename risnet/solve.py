"""The best method that we have for each job, with nothing to tune. The answers are detached from autograd."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from risnet.metrics import Answer
from risnet.objectives.named import OBJECTIVES, RATES
from risnet.objectives.own import OwnObjectiveOn
from risnet.problem import PLAIN, Problem
from risnet.recipes.recipe import Recipe
from risnet.solution import Solution
from risnet.solvers.ascent.quasi_newton import QuasiNewton
from risnet.solvers.composition.held import Held
from risnet.solvers.composition.on_surface import on_surface, problems_in
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import BestOf
from risnet.solvers.core.stage import Stage, chunk_size
from risnet.solvers.downlink.precoders import NoSurface
from risnet.support.arrays import Array
from risnet.support.checks import flag, one_of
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
) -> Solution:
    """Null all interference to a maximum ISR below -60 dB, with strong desired signals.

    A sample's status is `CONVERGED` exactly if it is nulled. Otherwise v is the point of the lowest maximum
    ISR that was found, and `risnet.feasibility` says what stands in the way. The other arguments are those of
    `maximize_sum_rate`; a `surface` must have continuous phases.
    """
    stage = _cached("nulling", "balanced", None, None, start, surface, shared)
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
    shared: SharedAxes = None,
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
    """
    stage = _cached("sum_rate", effort, bits, csi_error, start, surface, shared)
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
    shared: SharedAxes = None,
) -> Solution:
    """Maximize the worst pair's rate. The arguments are those of `maximize_sum_rate`."""
    stage = _cached("min_rate", effort, bits, csi_error, start, surface, shared)
    solution = stage(channel, start, progress=progress)
    if not checked_axes(shared):  # else the user's other channels may have a path
        warn_of_cut_off_users(channel)
    return solution


@torch.no_grad()
def minimize_power(
    link: System,
    rates: Array,
    effort: str = "balanced",
    surface: Surface | None = None,
    start: Answer | None = None,
    progress: bool = False,
    shared: SharedAxes = None,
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
    stage = solver("min_power", effort, refine=start is not None, surface=surface, shared=shared, rates=rates)
    return stage(link, start, progress=progress)


def maximize(
    channel: System,
    objective: Callable[..., Tensor],
    start: Answer | None = None,
    progress: bool = False,
    surface: Surface | None = None,
    data: Array | Mapping[str, Array] | None = None,
    shared: SharedAxes = None,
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
    with torch.inference_mode(False), torch.no_grad():
        channel = channel.detach().to(copy=True)  # fit for autograd, whatever it was
        own = OwnObjectiveOn(objective, channel, problem.grouping(channel), data)
        stage: Stage = QuasiNewton(own)
        if start is None:
            stage = BestOf(*(Pipeline(Recipe(name), stage) for name in RATES), objective=own)
        return stage.solve_problem(replace(problem, objective=own), channel, start, progress=flag("progress", progress))


def solver(
    objective: str,
    effort: str = "balanced",
    bits: int | None = None,
    csi_error: float | None = None,
    refine: bool = False,
    surface: Surface | Mapping[str, Any] | None = None,
    shared: SharedAxes = None,
    rates: Array | None = None,
) -> Stage:
    """The stage behind one of the functions above, for pipelines, configs and histories.

    `objective` is "sum_rate", "min_rate", "nulling", or "min_power" with its `rates`. Nulling has one level of effort.
    With `refine`, it is the stage behind `start=`, which stays near the v that it is called with.
    """
    if (objective == "min_power") != (rates is not None):
        one_of("objective", objective, OBJECTIVES)
        raise ValueError("the objective min_power needs rates, in bit/s/Hz, and no other objective takes them")
    return Recipe(objective, effort, refine, False, as_surface(surface, bits), shared, csi_error, rates)


def held_to(scheme: Stage, problem: Problem) -> Stage:
    """The scheme, so that it gives only answers that the problem allows. One that uses no surface stays as it is."""
    if not problem.limits_answers or any(isinstance(part, NoSurface) for part in scheme.modules()):
        return scheme
    has_states = problem.surface is not None and problem.surface.state_count is not None
    if isinstance(scheme, Pipeline) and len(scheme.stages) == 1 and isinstance(scheme.stages[0], Recipe):
        scheme = scheme.stages[0]  # as configs and model files hold a solver
    if isinstance(scheme, Recipe) and not (scheme.aims_at_null and has_states):
        scheme = scheme.told_of(problem)
    own = scheme.own_problem or PLAIN
    wanted = replace(own, surface=problem.surface or own.surface, shared=problem.shared or own.shared, csi_error=None)
    if own.has_the_limits_of(wanted):
        return scheme
    if scheme.native and wanted.is_about_v_alone and not problems_in(scheme):  # it can then use the elements' controls
        return on_surface(scheme if isinstance(scheme, Pipeline) else Pipeline(scheme), problem.surface)
    return Held(scheme, replace(wanted, objective=own.objective if own.objective.sets_precoder else problem.objective))


_solvers = lru_cache(maxsize=32, typed=True)(solver)  # stages hold settings only, so calls can share them


def _cached(objective: str, effort: str, bits: Any, csi_error: Any, start: Any, surface: Any, shared: Any) -> Stage:
    return _solvers(objective, effort, bits, csi_error, start is not None, as_surface(surface), checked_axes(shared))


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
