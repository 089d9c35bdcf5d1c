"""Recipes for lossless elements of any phase."""

from risnet.learned.downlink import UnrolledDownlink
from risnet.learned.storage import WEIGHTS, load_model, pretrained
from risnet.solvers.ascent.cooling import Cooled
from risnet.solvers.ascent.utilities import GaussNewtonAscent, LeastLeakage, SmoothedMaxMin
from risnet.solvers.ascent.warm_start import OneStep
from risnet.solvers.downlink.precoders import MaxMinPrecoder
from risnet.solvers.nulling.alternating_projection import MomentumAP, Settling
from risnet.solvers.nulling.as_a_start import NullFirst, NullFloor
from risnet.solvers.nulling.fallbacks import UntilNulled
from risnet.solvers.nulling.gauss_newton import GaussNewtonNulling
from risnet.solvers.nulling.signal_seeking import Approaching, SignalSeekingAP
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.selection import BestOf, BySystem, Improve, Multistart
from risnet.solvers.stage import Stage


def levels(objective: str, refine: bool) -> list[Stage]:
    """The recipe for an objective, on either system."""
    if objective == "nulling":
        return [nulling(refine)]
    pairs = sum_rate(refine) if objective == "sum_rate" else min_rate(refine)
    return [BySystem(*stages) for stages in zip(pairs, downlink(objective, refine), strict=True)]


def cumulative(*steps: Stage) -> list[Stage]:
    """Levels that each add a step to the one below."""
    return [Pipeline(*steps[: count + 1]) for count in range(len(steps))]


def nulling(refine: bool) -> UntilNulled:
    """AP nulls most channels. Near N = 2K(K-1) it crawls, and the rest get the fallbacks."""
    first = Improve(MomentumAP(120), "nulling") if refine else Pipeline(Approaching(), Settling())
    return with_fallbacks(first, None if refine else SignalSeekingAP())


def newton() -> Stage:
    """Gauss-Newton steps to a null, with room for rounding."""
    return GaussNewtonNulling(max_iterations=200, target_db=-70, damping=0.002)


def with_fallbacks(first: Stage, seek: Stage | None) -> UntilNulled:
    """What `first` does not null gets Gauss-Newton steps, and then restarts through `seek`, if that is given."""
    restarts = [] if seek is None else [Multistart(Pipeline(seek, newton()), starts=4, objective="nulling")]
    return UntilNulled(first, newton(), *restarts, last_resort=LeastLeakage())


def sum_rate(refine: bool) -> list[Stage]:
    """A strong null, or else the model, finds the right hill, and Gauss-Newton steps climb it. `best` tries others."""
    model, null = pretrained("sum_rate"), nulling(refine=False)
    glide = load_model(WEIGHTS / "from_null.pt")  # unrolled AP on the schedule of scripts/train_schedule.py
    climb = GaussNewtonAscent(max_iterations=6, tolerance=0.2, patience=1)
    track = GaussNewtonAscent(max_iterations=20, tolerance=0.05, patience=2)
    polish = Improve(Cooled(GaussNewtonAscent(max_iterations=60, tolerance=0.03, patience=3), track), "sum_rate")
    explore = BestOf(
        Multistart(Pipeline(model, GaussNewtonAscent(max_iterations=3)), starts=16, seed=1),
        Multistart(GaussNewtonAscent(max_iterations=30, continuation=15), starts=4, seed=2),
    )
    best = Improve(Cooled(Pipeline(explore, GaussNewtonAscent()), track), "sum_rate")
    if refine:
        balanced: Stage = OneStep(Pipeline(climb, polish))
        return [OneStep(climb), balanced, Pipeline(balanced, best)]
    search, near_null = Cooled(model, climb), Pipeline(glide, climb)
    balanced = NullFirst(null.first, near_null, search, polish, NullFloor(null, polish, "sum_rate"))
    return [NullFirst(null.first, near_null, search), balanced, Pipeline(balanced, best)]


def _level_out(steps: int) -> Stage:
    """Max-min steps from a good point: the noise is true at once, and the temperature starts low."""
    return SmoothedMaxMin(steps, continuation=8, first_noise=1, first_temperature=0.1)


def min_rate(refine: bool) -> list[Stage]:
    """The minimum has many more local optima than the sum, so even `balanced` takes several starts."""
    model = pretrained("min_rate")
    track = SmoothedMaxMin(max_iterations=24, continuation=4, first_noise=1, first_temperature=1, tolerance=3e-3)
    polish = Improve(Cooled(_level_out(40), track), "min_rate")
    near_null = SignalSeekingAP(steps=48, settle=32)  # the better start at the top of the model's range of SNRs
    starts = BestOf(Multistart(model, starts=4, objective="min_rate"), near_null, objective="min_rate")
    balanced = Improve(Cooled(Pipeline(starts, _level_out(40)), track), "min_rate")
    explore = BestOf(
        Multistart(Pipeline(model, _level_out(12)), starts=32, objective="min_rate", seed=1),
        Multistart(SmoothedMaxMin(max_iterations=40), starts=8, objective="min_rate", seed=2),
        objective="min_rate",
    )
    best = Improve(Cooled(Pipeline(explore, _level_out(100)), track), "min_rate")
    if refine:
        return cumulative(_level_out(8), polish, best)
    return cumulative(model, Pipeline(balanced, NullFloor(nulling(refine=False), polish, "min_rate")), best)


def downlink(objective: str, refine: bool) -> list[Stage]:
    """The unrolled layer finds the hill. Gauss-Newton steps, on phases and precoder together, finish at high SNR.

    The minimum rate has more hills, so there `balanced` scouts for longer.
    """
    fair = objective == "min_rate"

    def layer(steps: int, scouting: int = 0) -> Stage:
        stage = UnrolledDownlink(steps, scouting, objective=objective)
        return Pipeline(stage, MaxMinPrecoder()) if fair else stage

    def climb(steps: int, tolerance: float, patience: int) -> Stage:
        if fair:
            return Pipeline(SmoothedMaxMin(10 * steps, 20, 1, 0.3, tolerance=tolerance / 100), MaxMinPrecoder())
        return GaussNewtonAscent(steps, tolerance=tolerance, patience=patience)

    explore = BestOf(layer(64, 32), Multistart(layer(32), 24, objective, seed=1), objective=objective)
    best = Pipeline(Improve(explore, objective, afresh=True), Improve(climb(100, 3e-4, 3), objective))
    if refine:
        return cumulative(Improve(layer(4), objective), Improve(climb(20, 0.003, 2), objective), best)
    finish = climb(12, 0.01, 1)
    return cumulative(layer(16, 6), Improve(Pipeline(layer(48, 24), finish), objective, True) if fair else finish, best)
