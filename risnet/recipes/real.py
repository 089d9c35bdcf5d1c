"""Recipes for a real surface. Groups and stuck elements only change the channel, and need none of their own."""

import risnet.recipes.ideal as ideal
from risnet.channels.controls import reduces_exactly
from risnet.channels.surface import Surface
from risnet.learned.downlink import UnrolledDownlink
from risnet.learned.storage import pretrained
from risnet.recipes.ideal import cumulative
from risnet.solvers.ascent.cooling import Cooled
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.discrete.quantization import GradualQuantization, Rounding
from risnet.solvers.discrete.search import DiscreteSearch
from risnet.solvers.downlink.alternating import AlternatingOptimization
from risnet.solvers.downlink.precoders import MaxMinPrecoder
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.solvers.on_surface import OnCircle, OnSurface
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.selection import BestOf, BySystem, Improve, Multistart
from risnet.solvers.stage import Stage


def levels(objective: str, refine: bool, surface: Surface) -> list[Stage]:
    """The recipe for an objective, on either system."""
    if surface.state_count:
        stages = _finite(objective, refine, measured=surface.states is not None)
    elif surface.lossy:
        stages = [_lossy_null(refine)] if objective == "nulling" else _lossy(objective, refine)
    else:
        stages = ideal.levels(objective, refine)
    stages = [OnSurface(stage, surface, aware=True) for stage in stages]
    if reduces_exactly(surface):
        return stages
    # The reduced problem is only near the real one, so a search on the elements themselves has the last word.
    steps = [Improve(Pipeline(stage, search(objective, 50)), objective, afresh=not refine) for stage in stages]
    first = Pipeline(Rounding(), steps[0]) if refine else steps[0]
    return [OnSurface(stage, surface, aware=True, reduce=False) for stage in cumulative(first, *steps[1:])]


def _guess(objective: str) -> Stage:
    return OnCircle(BySystem(pretrained(objective), UnrolledDownlink(12, 4, objective=objective)))


def search(objective: str, patience: int) -> Stage:
    """A search over the states. On a downlink it takes turns with the precoder."""
    moves = DiscreteSearch(None, objective, patience=max(3, patience // 20))
    turns = AlternatingOptimization(moves, objective, max_iterations=4 + patience // 25, tolerance=1e-3, patience=2)
    return BySystem(DiscreteSearch(None, objective, patience=patience), Pipeline(Rounding(), turns))


def _finite(objective: str, refine: bool, measured: bool) -> list[Stage]:
    """Rounding ruins a null. `fast` repairs it by search; the others round a few elements at a time.

    The mean of `measured` states acts as direct links, and leaves more to search for.
    """
    guess = _guess(objective)

    def quantize(rounds: int, patience: int, caution: float = 0.1) -> Stage:
        gradually = GradualQuantization(None, objective, rounds, caution=caution)
        return Pipeline(guess, gradually, search(objective, patience))

    explore = BestOf(
        Multistart(quantize(24, 200), starts=6, objective=objective, seed=1),
        Multistart(quantize(12, 200, caution=0.4), starts=6, objective=objective, seed=2),
        objective=objective,
    )
    balanced = quantize(12, 400, caution=0.6) if measured else quantize(12, 100)
    return cumulative(
        search(objective, 10) if refine else Pipeline(guess, search(objective, 10)),
        search(objective, 100) if refine else Improve(balanced, objective, afresh=True),
        Improve(Pipeline(explore, search(objective, 1500)), objective),
    )


def _near_null() -> Stage:
    """The circle's centre acts as strong direct links, which take many more steps to null."""
    return OnCircle(SignalSeekingAP(100, 0, 2, 0.1))


def _lossy(objective: str, refine: bool) -> list[Stage]:
    """Starts come from the circle nearest to the amplitude's curve, and Gauss-Newton steps follow the curve itself."""

    def climb(steps: int, tolerance: float) -> Stage:
        if objective == "min_rate":
            stage = SmoothedMaxMin(steps + 8, 8, first_noise=1, first_temperature=0.5, tolerance=tolerance / 10)
            return BySystem(stage, Pipeline(stage, MaxMinPrecoder()))
        return GaussNewtonAscent(steps, tolerance=tolerance, patience=2)

    guess, track, rough = _guess(objective), climb(20, 0.05), climb(12, 0.04)
    other = Pipeline(BySystem(_near_null(), OnCircle(UnrolledDownlink(32, 16, objective=objective))), rough)
    starts = BestOf(Pipeline(guess, rough), other, objective=objective)
    explore = Pipeline(Multistart(starts, starts=6, objective=objective, seed=1), climb(200, 0.001))
    polish = Improve(Cooled(climb(30, 0.004), track), objective)
    return cumulative(
        climb(3, 0.1) if refine else Cooled(Pipeline(guess, rough), track),
        polish if refine else Pipeline(Improve(Cooled(other, track), objective, afresh=True), polish),
        Improve(Cooled(explore, track), objective),
    )


def _lossy_null(refine: bool) -> Stage:
    if refine:
        return ideal.with_fallbacks(ideal.newton(), seek=None)
    return ideal.with_fallbacks(Pipeline(_near_null(), ideal.newton()), seek=_near_null())
