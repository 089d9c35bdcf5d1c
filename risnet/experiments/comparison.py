"""Run schemes on the same channels, and score them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from risnet.experiments.blocks import blocks_of, joined, least_power_of
from risnet.experiments.data import Batch
from risnet.experiments.outcomes import Outcome
from risnet.experiments.tables import Table, hardware_note
from risnet.experiments.workers import in_processes
from risnet.metrics import rates as rates_under
from risnet.objectives.named import as_objective
from risnet.objectives.objective import Objective
from risnet.objectives.own import ObjectiveFunction
from risnet.objectives.rates import NULLING
from risnet.pilots.loops import Loop
from risnet.problem import Problem, sample_axes
from risnet.recipes.recipe import Recipe
from risnet.solution import History, Solution, Status, null_verdict
from risnet.solvers.composition.boundary import bind
from risnet.solvers.composition.on_surface import problems_in, surface_of
from risnet.solvers.core.stage import Stage
from risnet.solvers.discrete.quantization import Rounding
from risnet.solvers.discrete.tabu_search import DiscreteSearch
from risnet.solvers.downlink.precoders import WMMSE, MaxMinPrecoder, ZeroForcing
from risnet.solvers.nulling.feasibility import feasibility
from risnet.support.arrays import Array, per_user
from risnet.support.batching import unflatten
from risnet.support.grouping import Grouping, SharedAxes, checked_axes
from risnet.support.modes import evaluating
from risnet.surfaces.kinds import geometry_of
from risnet.surfaces.surface import Surface
from risnet.systems.system import System, check_alike, check_channel

RATE_TOLERANCE = 1e-3  # the share of a rate that may be missing, if it is to count as met


def run_scheme(
    scheme: Stage,
    batch: Batch,
    weights: Array | None = None,
    label: str | None = None,
    shared: Sequence[int] = (),
    workers: int = 1,
    device: torch.device | None = None,
    objective: Objective | None = None,
) -> Outcome:
    """Run and time one scheme. With a `label`, a run that takes over a second shows a progress bar.

    Rates are averaged along the `shared` axes, the scheme's own and the channel's named ones, even where each of those
    channels has a setting of its own. The scheme runs on the `device`, and is scored where the batch is.
    """
    return _run({label or "": scheme}, batch, weights, shared, workers, device, objective, bool(label))[label or ""]


def run_schemes(
    schemes: Mapping[str, Stage],
    batch: Batch,
    weights: Array | None = None,
    workers: int = 1,
    device: torch.device | None = None,
    objective: Objective | None = None,
) -> dict[str, Outcome]:
    """Run every scheme on the same channels. Their differences need the same samples, so all average the same axes."""
    return _run(schemes, batch, weights, shared_by_any(schemes), workers, device, objective, progress=True)


@torch.no_grad()
def _run(
    schemes: Mapping[str, Stage],
    batch: Batch,
    weights: Array | None,
    shared: Sequence[int],
    workers: int,
    device: torch.device | None,
    objective: Objective | None,
    progress: bool,
) -> dict[str, Outcome]:
    if batch.true.batch_shape.numel() == 0:
        raise ValueError("there are no channels to run on")
    problems = {
        name: Problem(weights=weights, shared=sample_axes(batch.true, shared, shared_axes_of(scheme)))
        for name, scheme in schemes.items()
    }
    blocks = {name: blocks_of(scheme, batch.seen, problems[name], workers, device) for name, scheme in schemes.items()}
    jobs = [job for some in blocks.values() for job in some]
    outcomes = {}
    with (
        tqdm(total=len(jobs), unit="block", delay=1, leave=False, disable=None if progress else True) as bar,
        closing(in_processes(jobs, workers)) as results,
    ):
        for name, scheme in schemes.items():
            bar.set_description(name, refresh=False)
            parts = []
            for part in islice(results, len(blocks[name])):
                parts.append(part)
                bar.update()
            whole, seconds = joined(parts, batch.true, problems[name], scheme)
            outcome = _outcome(scheme, batch.true, problems[name], whole, seconds)
            if objective is not None:
                scored = Problem(
                    objective, weights, shared=sample_axes(batch.true.with_axes(), shared, shared_axes_of(scheme))
                )
                outcome = replace(outcome, objective=scored.score(batch.true, whole))
            outcomes[name] = outcome
    return outcomes


def _outcome(scheme: Stage, true: System, problem: Problem, whole: Solution, seconds: float) -> Outcome:
    """Score the answer `whole`, which has the channel's batch axes."""
    groups, least_power = problem.grouping(true), least_power_of(scheme)
    weight = per_user("weights", 1.0 if problem.weights is None else problem.weights, true.noise.shape, true.device)
    each = whole.expand(true.batch_shape)
    solution = (
        replace(each[groups.middle].flatten(), status=groups.grouped(each.status).amax(1))
        if groups.axes
        else each.flatten()
    )
    isr_db, aimed = -problem.score(true, whole, NULLING), bool(scheme.aims_at_null)
    if aimed:  # a null of the estimate is none of the true channel
        solution = replace(solution, status=null_verdict(isr_db, solution.status))
        whole = whole if groups.axes else unflatten(solution, true.batch_shape)
    rates, power, met = rates_under(true, whole), None, None
    if least_power is not None:  # the answer may be for an estimate, or for an old channel
        power, wanted = -problem.score(true, whole, least_power), (1 + least_power.targets(true)[..., :-1]).log2()
        is_met = (rates >= (1 - RATE_TOLERANCE) * wanted) & (each.status != Status.INFEASIBLE).unsqueeze(-1)
        met = groups.mean(is_met.double()).mean(-1)
    frames = next((part.frames for part in scheme.modules() if isinstance(part, Loop)), None)
    figures = groups.mean(rates), groups.mean(weight), problem.score(true, whole), isr_db
    times = whole.batch_shape[true.named_axes["time"]] if "time" in true.named_axes else 1
    outcome = Outcome(solution, whole, *figures, seconds, aimed, frames, power, times, met, _hardware(scheme, whole))
    return replace(outcome, may_null=true.can_be_nulled, stands_on=_stands_on(scheme))


def _stands_on(scheme: Stage) -> str | None:
    """A stage that only finishes the answer of risnet's solver is no classical baseline, and its row says so."""
    stages = [part for part in scheme.modules() if isinstance(part, Stage)]
    is_finished = isinstance(stages[-1], ZeroForcing | WMMSE | MaxMinPrecoder | Rounding | DiscreteSearch)
    return "risnet's phases" if is_finished and any(isinstance(part, Recipe) for part in stages) else None


def _hardware(scheme: Stage, answer: Solution) -> str | None:
    """In words, by what the scheme says or else by its answer. None is for no surface at all."""
    if not answer.v.any():
        return None
    if (surface := surface_of(scheme)) not in (None, Surface()):
        return repr(surface)
    if not geometry_of(answer).is_plain:
        return geometry_of(answer).name
    is_lossless = bool(((answer.v.abs() - 1).abs() < 1e-3).all())
    return "finite states" if answer.state is not None else "ideal elements" if is_lossless else "lossy elements"


@torch.no_grad()
def true_history(scheme: Stage, batch: Batch, weights: Tensor | None = None, most: int | None = None) -> History:
    """The scheme's way through the first `most` of the channels that it sees, scored on the true ones."""
    problems = problems_in(scheme)
    if not all(problem.is_about_v_alone for problem in problems):
        few = batch.seen if 0 in shared_axes_of(scheme) or not batch.seen.batch_shape else batch.seen[:most]
        with evaluating(scheme):  # its points are not those of the true links, so it is scored as it saw itself
            return scheme(few, weights=None if weights is None else weights[0], history=True).history.flatten()
    batch = batch.first(most or len(batch.true.flatten()))
    blind = batch.seen is not batch.true or any(problem.csi_error for problem in problems)
    with History.keeping_paths(blind), evaluating(scheme):
        weights = None if weights is None else weights[:1] if len(weights) != len(batch.true) else weights
        history = scheme(batch.seen.flatten(), weights=weights, history=True).history
    return history.rescored(batch.true.flatten().links()) if blind else history


@torch.no_grad()
def by_frames(scheme: Stage, batch: Batch, budgets: Sequence[int], weights: Array | None = None) -> History:
    """The true rates with each of several budgets of frames. A scheme that needs no pilots is the same at all."""
    true = batch.true.flatten()
    loops = [scheme.with_frames(budget) for budget in budgets] if isinstance(scheme, Loop) else [scheme]
    with evaluating(scheme):
        answers = [loop(batch.seen.flatten(), weights=weights) for loop in loops]
    points = [History.entry(true.as_pairs(answer).links(), answer.v) for answer in answers]
    return History(torch.stack(points, 1)).padded(len(budgets))


def shared_axes_of(scheme: Stage) -> list[int]:
    """The axes along which it keeps one setting."""
    return [axis for problem in problems_in(scheme) for axis in problem.shared]


def shared_by_any(schemes: Mapping[str, Stage]) -> list[int]:
    """The axes along which some scheme keeps one setting."""
    return [axis for scheme in schemes.values() for axis in shared_axes_of(scheme)]


def tabulate(outcomes: Mapping[str, Outcome], reference: str | None = None, metric: str = "sum_rate") -> Table:
    """A row a scheme, with its differences from the scheme `reference`, by default the first."""
    reference = reference or next(iter(outcomes))
    table = Table({"scheme": name, **o.summary(), **o.differences(outcomes[reference])} for name, o in outcomes.items())
    metric = metric if outcomes[reference].power_dbm is None else "power_dbm"
    metric = metric if outcomes[reference].objective is None else "objective"
    table.paired = (metric, reference) if len(table) > 1 else None
    if unshared := [name for name, o in outcomes.items() if o.has_many_settings]:
        who = "All schemes" if len(unshared) == len(table) > 1 else ", ".join(unshared)
        table.note = f"{who}: a setting for each subcarrier or draw, which no one surface can make."
    if len({outcome.hardware for outcome in outcomes.values()} - {None}) > 1:
        table[:] = [{**row, "hardware": outcomes[row["scheme"]].hardware or "no surface"} for row in table]
    table.add_note(hardware_note(table))
    return table


def compare(
    schemes: Mapping[str, Callable[..., Any]],
    channel: System,
    weights: Array | None = None,
    true: System | None = None,
    surface: Surface | None = None,
    shared: SharedAxes = None,
    rates: Array | None = None,
    objective: str | ObjectiveFunction | None = None,
) -> Table:
    """Run and time several schemes on the same channels, and return the rows of `results.csv`.

    Args:
        schemes: by name, a stage, any module that stands in for one, or a function of the channel. Modules run in
            evaluation mode. Differences are from the first. An answer without a precoder gets the best one.
        channel: what the schemes see.
        weights: `[..., K]`, each user's weight in the sum rate. A scheme with an argument `weights` gets them.
        true: the channel to score on, if `channel` is an estimate of it.
        surface: the real elements. risnet's solvers and one-call functions are told of them, in place of their own. Any
            other scheme's answer is replaced by the nearest one that they can make.
        shared: the batch axes along which every scheme must keep one setting. A module gets one axis of samples, and
            then these. With or without it, the channel's subcarriers and draws never count as samples of their own.
        rates: what each user of a downlink must get, in bit/s/Hz. Every scheme keeps its setting and gets the precoder
            of the least power for those, and the table compares that power.
        objective: a name, or a function as in `risnet.maximize`. The rows gain "objective", which the differences
            follow, and a precoder that is filled in serves it.
    """
    check_channel(channel)
    if not schemes:
        raise ValueError("there is nothing to compare")
    check_alike("true", true, channel)
    aim = None if objective is None else as_objective(objective, rates)
    stated = aim or (None if weights is None else "sum_rate")
    stages = {str(name): bind(scheme, stated, surface, shared, rates) for name, scheme in schemes.items()}
    true = channel if true is None else true.described_as(channel)
    return tabulate(
        _run(stages, Batch(channel, true), weights, [*checked_axes(shared), *shared_by_any(stages)], 1, None, aim, True)
    )


def explain_failures(
    channel: System, outcomes: Mapping[str, Outcome], surface: Surface | None = None, shared: Sequence[int] = ()
) -> None:
    """Print the feasibility report of the channels on which a nulling scheme missed its goal."""
    misses = {name: o.solution.status != Status.CONVERGED for name, o in outcomes.items() if o.aimed_at_null}
    if failing := [name for name, missed in misses.items() if missed.any()]:
        failed = torch.stack(list(misses.values())).any(0)
        print(f"\nNulling failed on {int(failed.sum())} of {len(failed)} channels ({', '.join(failing)}). Of those:")
        groups = Grouping(channel.batch_shape, sample_axes(channel, shared))
        surface = None if surface is None or surface.state_count else surface
        print(feasibility(channel.rows(groups)[failed], surface, shared=1 if shared else None))
        print("A null does not survive rounded phases, or an error in the channel that it was found on.")
