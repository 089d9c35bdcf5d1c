"""The stages behind the one-call functions.

A recipe is a list with a stage for each level of effort. Each level starts from the answer of the level below, and
keeps it unless it finds better. The numbers were chosen on generated channels, from K = 3 to 10 and 0 to 90 dBm:
a count of steps or starts is about where doubling it gained less than 0.1%.
"""

from risnet.learned.storage import pretrained
from risnet.solvers.ascent.cooling import Cooled
from risnet.solvers.ascent.utilities import GaussNewtonAscent, LeastLeakage, SmoothedMaxMin
from risnet.solvers.discrete.quantization import GradualQuantization
from risnet.solvers.discrete.search import DiscreteSearch
from risnet.solvers.nulling.alternating_projection import MomentumAP
from risnet.solvers.nulling.as_a_start import NullFirst, NullFloor
from risnet.solvers.nulling.fallbacks import UntilNulled
from risnet.solvers.nulling.gauss_newton import GaussNewtonNulling
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.selection import BestOf, Improve, Multistart
from risnet.solvers.stage import Stage


def nulling(refine: bool) -> UntilNulled:
    """AP nulls most channels. Near N = 2K(K-1) it crawls, and the rest get Gauss-Newton steps, then restarts."""
    newton = GaussNewtonNulling(max_iterations=200, target_db=-70, damping=0.002)  # with room for rounding
    restarts = Multistart(Pipeline(SignalSeekingAP(), newton), starts=4, objective="nulling")
    settle = MomentumAP(max_iterations=120)
    first = Improve(settle, "nulling") if refine else Pipeline(SignalSeekingAP(), settle)
    return UntilNulled(first, newton, *[restarts] * (not refine), last_resort=LeastLeakage())


def sum_rate(refine: bool) -> list[Stage]:
    """A strong null, or else the model, finds the right hill, and Gauss-Newton steps climb it. `best` tries others."""
    model, null = pretrained("sum_rate"), nulling(refine=False)
    climb = GaussNewtonAscent(max_iterations=3, tolerance=0.1, patience=1)
    track = GaussNewtonAscent(max_iterations=20, tolerance=0.05, patience=2)
    polish = Improve(Cooled(GaussNewtonAscent(max_iterations=60, tolerance=0.03, patience=3), track), "sum_rate")
    explore = BestOf(
        Multistart(Pipeline(model, GaussNewtonAscent(max_iterations=3)), starts=16, seed=1),
        Multistart(GaussNewtonAscent(max_iterations=30, continuation=15), starts=4, seed=2),
    )
    best = Improve(Cooled(Pipeline(explore, GaussNewtonAscent()), track), "sum_rate")
    if refine:
        return _cumulative(climb, polish, best)
    search = Cooled(model, climb)
    balanced = NullFirst(null.first, climb, search, polish, NullFloor(null, polish, "sum_rate"))
    return [NullFirst(null.first, climb, search), balanced, Pipeline(balanced, best)]


def _cumulative(*levels: Stage) -> list[Stage]:
    return [Pipeline(*levels[: count + 1]) for count in range(len(levels))]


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
        return _cumulative(_level_out(8), polish, best)
    return _cumulative(model, Pipeline(balanced, NullFloor(nulling(refine=False), polish, "min_rate")), best)


def on_grid(objective: str, bits: int, refine: bool) -> list[Stage]:
    """Rounding ruins a null. `fast` repairs it by search; the others round a few elements at a time."""
    model = pretrained(objective)

    def search(patience: int) -> Stage:
        return DiscreteSearch(bits, objective, patience=patience)

    def quantize(rounds: int, patience: int, caution: float = 0.1) -> Stage:
        return Pipeline(model, GradualQuantization(bits, objective, rounds, caution=caution), search(patience))

    explore = BestOf(
        Multistart(quantize(24, 200), starts=6, objective=objective, seed=1),
        Multistart(quantize(12, 200, caution=0.4), starts=6, objective=objective, seed=2),
        objective=objective,
    )
    return _cumulative(
        search(10) if refine else Pipeline(model, search(10)),
        search(100) if refine else Improve(quantize(12, 100), objective, afresh=True),
        Improve(Pipeline(explore, search(1500)), objective),
    )
