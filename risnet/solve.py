"""The best method that we have for each job, with nothing to tune."""

from collections.abc import Callable
from functools import lru_cache

import torch

from risnet.channels.arrays import Array
from risnet.channels.channel import Channel
from risnet.checks import one_of
from risnet.learned.storage import pretrained
from risnet.solvers.alternating_projection import MomentumAP
from risnet.solvers.discrete_search import DiscreteSearch
from risnet.solvers.error_aware import ErrorAware
from risnet.solvers.fallbacks import UntilNulled
from risnet.solvers.gauss_newton_ascent import GaussNewtonAscent, LeastLeakage, SmoothedMaxMin
from risnet.solvers.gauss_newton_nulling import GaussNewtonNulling
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.quantization import GradualQuantization
from risnet.solvers.selection import BestOf, Improve, Multistart
from risnet.solvers.signal_seeking import SignalSeekingAP
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Stage

EFFORTS = ("fast", "balanced", "best")


@torch.no_grad()
def null_interference(channel: Channel) -> Solution:
    """Null all interference to a maximum ISR below -60 dB, with strong desired signals.

    A sample's status is `CONVERGED` exactly if it is nulled. Otherwise v is the point of the lowest maximum
    ISR that was found, and `risnet.feasibility` says what stands in the way.
    """
    return _shared("nulling")(channel)


@torch.no_grad()
def maximize_sum_rate(
    channel: Channel,
    effort: str = "balanced",
    weights: Array | None = None,
    bits: int | None = None,
    csi_error: float | None = None,
) -> Solution:
    """Maximize the sum of the rates.

    Args:
        channel: any batch of channels.
        effort: "fast", "balanced" or "best". More effort never gives a sample a worse answer.
        weights: `[..., K]`, each pair's weight in the sum.
        bits: keep v on the grid exp(2 pi j m / 2^bits).
        csi_error: the channel is an estimate with this relative error, as in `risnet.with_csi_error`.
            The rates that are maximized then count the error's expected leakage.
    """
    return _shared("sum_rate", effort, bits, csi_error)(channel, weights=weights)


@torch.no_grad()
def maximize_min_rate(
    channel: Channel, effort: str = "balanced", bits: int | None = None, csi_error: float | None = None
) -> Solution:
    """Maximize the worst pair's rate. The arguments are those of `maximize_sum_rate`."""
    return _shared("min_rate", effort, bits, csi_error)(channel)


def solver(objective: str, effort: str = "balanced", bits: int | None = None, csi_error: float | None = None) -> Stage:
    """The stage behind one of the three functions, for pipelines, configs and histories.

    `objective` is "sum_rate", "min_rate" or "nulling". Nulling has one level of effort.
    """
    level = EFFORTS.index(one_of("effort", effort, EFFORTS))
    if one_of("objective", objective, (*_SEARCHES, "nulling")) == "nulling":
        if bits is not None or csi_error is not None:
            raise ValueError("a null survives neither bits nor csi_error; maximize sum_rate or min_rate instead")
        return _nulling()
    model = pretrained(objective)
    # Each level of effort starts from the answer of the level below, and keeps it unless it finds better.
    levels = _SEARCHES[objective](model) if bits is None else _on_grid(objective, bits, model)
    stage = Pipeline(*levels[: level + 1])
    return stage if csi_error is None else ErrorAware(stage, csi_error)


def _nulling() -> Stage:
    newton = GaussNewtonNulling(max_iterations=200, target_db=-70, damping=0.002)  # with room for rounding
    return UntilNulled(
        Pipeline(SignalSeekingAP(), MomentumAP(max_iterations=120)),
        newton,
        Multistart(Pipeline(SignalSeekingAP(), newton), starts=4, objective="nulling"),
        last_resort=LeastLeakage(),
    )


def _sum_rate(model: Stage) -> list[Stage]:
    polish = GaussNewtonAscent(max_iterations=60, tolerance=0.1, patience=2)
    explore = BestOf(
        Multistart(Pipeline(model, GaussNewtonAscent(max_iterations=3)), starts=16, seed=1),
        Multistart(GaussNewtonAscent(max_iterations=30, continuation=15), starts=4, seed=2),
    )
    return [model, polish, Improve(Pipeline(explore, GaussNewtonAscent()), "sum_rate")]


def _min_rate(model: Stage) -> list[Stage]:
    def polish(steps: int) -> Stage:
        return SmoothedMaxMin(steps, continuation=8, first_noise=1, first_temperature=0.1)

    null = SignalSeekingAP(steps=48, settle=32)  # the better start at SNRs far above the model's training
    starts = BestOf(Multistart(model, starts=4, objective="min_rate"), null, objective="min_rate")
    balanced = Pipeline(starts, polish(40))
    explore = BestOf(
        Multistart(Pipeline(model, polish(12)), starts=32, objective="min_rate", seed=1),
        Multistart(SmoothedMaxMin(max_iterations=40), starts=8, objective="min_rate", seed=2),
        objective="min_rate",
    )
    return [model, Improve(balanced, "min_rate"), Improve(Pipeline(explore, polish(100)), "min_rate")]


_SEARCHES: dict[str, Callable[[Stage], list[Stage]]] = {"sum_rate": _sum_rate, "min_rate": _min_rate}


def _on_grid(objective: str, bits: int, model: Stage) -> list[Stage]:
    def quantize(rounds: int, patience: int, caution: float = 0.1) -> Stage:
        gradually = GradualQuantization(bits, objective, rounds, caution=caution)
        return Pipeline(model, gradually, DiscreteSearch(bits, objective, patience=patience))

    explore = BestOf(
        Multistart(quantize(24, 200), starts=6, objective=objective, seed=1),
        Multistart(quantize(12, 200, caution=0.4), starts=6, objective=objective, seed=2),
        objective=objective,
    )
    return [
        Pipeline(model, DiscreteSearch(bits, objective, patience=10)),
        Improve(quantize(12, 100), objective, afresh=True),
        Improve(Pipeline(explore, DiscreteSearch(bits, objective, patience=1500)), objective),
    ]


# Stages hold settings only, so the three functions can share them between calls.
_shared = lru_cache(maxsize=32, typed=True)(solver)
