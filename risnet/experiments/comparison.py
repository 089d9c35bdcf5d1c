"""Run schemes on the same channels, and score them."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from risnet.experiments.data import Batch
from risnet.experiments.intervals import fraction_interval, mean_interval
from risnet.experiments.tables import Table
from risnet.metrics import NULLED_DB, max_isr_db, rates
from risnet.pilots.loops import Loop
from risnet.solvers.convex.semidefinite_relaxation import BoundedSolution
from risnet.solvers.downlink.least_power import AtLeastPower
from risnet.solvers.error_aware import ErrorAware
from risnet.solvers.nulling.feasibility import feasibility
from risnet.solvers.on_architecture import OnArchitecture
from risnet.solvers.pipeline import as_stage
from risnet.solvers.shared import Grouping, Shared, shared_axes_of
from risnet.solvers.solution import History, Solution, Status, null_verdict
from risnet.solvers.stage import Stage
from risnet.support.arrays import Array, per_user
from risnet.support.batching import concatenate
from risnet.support.modes import evaluating
from risnet.support.phasors import squared
from risnet.surfaces.surface import Surface
from risnet.systems.system import System, check_channel

BLOCK = 256  # channels between updates of the progress bar


@dataclass(frozen=True)
class Outcome:
    """What a scheme did on each of B channels, scored on the true ones.

    Where channels share a setting, B counts the settings, and the figures are over each one's channels.
    """

    solution: Solution
    rates: Tensor  # [B, K]
    weights: Tensor  # [B, K]
    max_isr_db: Tensor  # [B]
    seconds: float
    aimed_at_null: bool
    frames: int | None = None  # of pilots, if that is all that the scheme saw
    power_dbm: Tensor | None = None  # [B], for a scheme that seeks the least power
    whole: Solution | None = None  # in the batch's own shape, where `solution` is only that of each first channel

    @property
    def sum_rate(self) -> Tensor:
        return (self.rates * self.weights).sum(-1)

    @property
    def min_rate(self) -> Tensor:
        return self.rates.amin(-1)

    @property
    def nulled(self) -> Tensor:
        return self.max_isr_db < NULLED_DB

    def summary(self) -> dict[str, Any]:
        """A row of `results.csv`, less the scheme's name."""
        optional: dict[str, Any] = {} if self.frames is None else {"frames": self.frames}
        if self.solution.predicted is not None and not self.solution.predicted.isnan().all():
            optional["predicted"] = float(self.solution.predicted.nanmean())
        if self.rates.shape[-1] == 1 and (self.rates > 0).all():
            optional |= mean_interval("snr_db", 10 * (self.rates.double() * math.log(2)).expm1().log10())
        if self.power_dbm is not None:
            optional |= mean_interval("power_dbm", self.power_dbm)
            optional |= fraction_interval("feasible_fraction", self.solution.status != Status.INFEASIBLE)
        if isinstance(self.solution, BoundedSolution):
            optional = {"min_rate_bound": float(self.solution.upper_bound.mean())} | optional
        return {
            **mean_interval("sum_rate", self.sum_rate),
            **mean_interval("min_rate", self.min_rate),
            **fraction_interval("nulled_fraction", self.nulled),
            "iterations": float(self.solution.iterations.double().mean()),
            "ms_per_channel": 1e3 * self.seconds / len(self.rates),
            "samples": len(self.rates),
            **optional,
        }

    def differences(self, other: "Outcome") -> dict[str, float]:
        """This scheme's rates minus the other's, channel by channel. Pairing takes the channels' own spread out."""
        power = {}
        if self.power_dbm is not None and other.power_dbm is not None:
            power = mean_interval("power_dbm_difference", self.power_dbm - other.power_dbm)
        return {
            **power,
            **mean_interval("sum_rate_difference", self.sum_rate - other.sum_rate),
            **mean_interval("min_rate_difference", self.min_rate - other.min_rate),
        }


@torch.no_grad()
def run_scheme(
    scheme: Stage, batch: Batch, weights: Array | None = None, label: str | None = None, shared: Sequence[int] = ()
) -> Outcome:
    """Run and time one scheme. With a `label`, a run that takes over a second shows a progress bar.

    The rates are averaged along the `shared` axes, even for a scheme that has a setting for each channel.
    """
    if shared or _needs_its_axes(scheme):
        return _run_whole(scheme, batch, weights, shared or shared_axes_of(scheme))
    seen, true = batch.seen.flatten(), batch.true.flatten()
    if len(true) == 0:
        raise ValueError("there are no channels to run on")
    weight = per_user("weights", 1.0 if weights is None else weights, batch.true.noise.shape, true.device)
    weight = weight.reshape_as(true.noise)
    parts, seconds = [], 0.0
    bar = tqdm(total=len(seen), desc=label, unit="channel", delay=1, leave=False, disable=None if label else True)
    with evaluating(scheme), bar:
        for first in range(0, len(seen), BLOCK):
            part, start = slice(first, first + BLOCK), time.perf_counter()
            parts.append(scheme(seen[part], weights=weight[part]))
            parts[-1].status.sum().item()  # waits for the device
            seconds += time.perf_counter() - start
            bar.update(len(parts[-1].v))
    solution = concatenate(parts)
    isr_db, aimed = max_isr_db(true, solution), bool(scheme.aims_at_null)
    if aimed:  # a null of the estimate is none of the true channel
        solution = replace(solution, status=null_verdict(isr_db, solution.status))
    frames = scheme.frames if isinstance(scheme, Loop) else None
    return Outcome(solution, rates(true, solution), weight, isr_db, seconds, aimed, frames)


def _needs_its_axes(scheme: Stage) -> bool:
    return any(isinstance(part, Shared | AtLeastPower) for part in scheme.modules())


def _run_whole(scheme: Stage, batch: Batch, weights: Array | None, axes: Sequence[int]) -> Outcome:
    true, start = batch.true, time.perf_counter()
    with evaluating(scheme):
        whole = scheme(batch.seen, weights=weights)
    whole.status.sum().item()  # waits for the device
    seconds, groups = time.perf_counter() - start, Grouping(true.batch_shape, axes)
    weight = groups.grouped(per_user("weights", 1.0 if weights is None else weights, true.noise.shape, true.device))
    firsts = whole.expand(true.batch_shape)._map(
        lambda part: part[groups.first_channels].reshape(-1, *part.shape[len(groups.shape) :])
    )
    isr_db, aimed = groups.grouped(max_isr_db(true, whole)).amax(1), bool(scheme.aims_at_null)
    if aimed:
        firsts = replace(firsts, status=null_verdict(isr_db, firsts.status))
    power = None
    if any(isinstance(part, AtLeastPower) for part in scheme.modules()):
        power = 10 * groups.grouped(squared(whole.precoder).sum((-2, -1))).mean(1).clamp_min(1e-30).log10() + 30
    frames = scheme.frames if isinstance(scheme, Loop) else None
    each = groups.grouped(rates(true, whole)).mean(1)
    return Outcome(firsts, each, weight.mean(1), isr_db, seconds, aimed, frames, power, whole)


@torch.no_grad()
def true_history(scheme: Stage, batch: Batch, weights: Tensor | None = None, most: int | None = None) -> History:
    """The scheme's way through the first `most` of the channels that it sees, scored on the true ones."""
    if _needs_its_axes(scheme) or any(isinstance(part, OnArchitecture) for part in scheme.modules()):
        few = batch.seen if 0 in shared_axes_of(scheme) or not batch.seen.batch_shape else batch.seen[:most]
        with evaluating(scheme):  # its points are not those of the true links, so it is scored as it saw itself
            return scheme(few, weights=None if weights is None else weights[0], history=True).history.flatten()
    batch = batch.first(most or len(batch.true.flatten()))
    blind = batch.seen is not batch.true or any(isinstance(part, ErrorAware) for part in scheme.modules())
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


def run_schemes(schemes: Mapping[str, Stage], batch: Batch, weights: Array | None = None) -> dict[str, Outcome]:
    """Run every scheme on the same channels. If one shares a setting along some axes, all are averaged along them."""
    outcomes, shared = {}, shared_by_any(schemes)
    with tqdm(schemes.items(), unit="scheme", leave=False, disable=None) as bar:
        for name, scheme in bar:
            bar.set_description(name)
            outcomes[name] = run_scheme(scheme, batch, weights, label=name, shared=shared)
    return outcomes


def shared_by_any(schemes: Mapping[str, Stage]) -> list[int]:
    """The axes along which some scheme keeps one setting."""
    return next((axes for scheme in schemes.values() if (axes := shared_axes_of(scheme))), [])


def tabulate(outcomes: Mapping[str, Outcome], reference: str | None = None, metric: str = "sum_rate") -> Table:
    """A row a scheme, with its differences from the scheme `reference`, by default the first."""
    reference = reference or next(iter(outcomes))
    table = Table({"scheme": name, **o.summary(), **o.differences(outcomes[reference])} for name, o in outcomes.items())
    metric = metric if outcomes[reference].power_dbm is None else "power_dbm"
    table.paired = (metric, reference) if len(table) > 1 else None
    return table


def compare(
    schemes: Mapping[str, Callable[..., Any]],
    channel: System,
    weights: Array | None = None,
    true: System | None = None,
) -> Table:
    """Run and time several schemes on the same channels, and return the rows of `results.csv`.

    Args:
        schemes: by name, a stage, any module that stands in for one, or a function of the channel. Modules run in
            evaluation mode. For one setting along some axes, pass `risnet.solver(..., shared=)`.
            Differences are from the first.
        channel: what the schemes see.
        weights: `[..., K]`, each pair's weight in the sum rate.
        true: the channel to score on, if `channel` is an estimate of it.
    """
    check_channel(channel)
    if not schemes:
        raise ValueError("there is nothing to compare")
    if true is not None and (true.noise.shape, true.elements) != (channel.noise.shape, channel.elements):
        raise ValueError(f"true must have the sizes of channel, got {true} and {channel}")
    stages = {str(name): as_stage(scheme) for name, scheme in schemes.items()}
    return tabulate(run_schemes(stages, Batch(channel, channel if true is None else true), weights))


def explain_failures(
    channel: System, outcomes: Mapping[str, Outcome], surface: Surface | None = None, shared: Sequence[int] = ()
) -> None:
    """Print the feasibility report of the channels on which a nulling scheme missed its goal."""
    misses = {name: o.solution.status != Status.CONVERGED for name, o in outcomes.items() if o.aimed_at_null}
    if failing := [name for name, missed in misses.items() if missed.any()]:
        failed = torch.stack(list(misses.values())).any(0)
        print(f"\nNulling failed on {int(failed.sum())} of {len(failed)} channels ({', '.join(failing)}). Of those:")
        by_setting = channel._map(Grouping(channel.batch_shape, shared).grouped)
        surface = None if surface is None or surface.state_count else surface
        print(feasibility(by_setting[failed], surface, shared=1 if shared else None))
        print("A null does not survive rounded phases, or an error in the channel that it was found on.")
