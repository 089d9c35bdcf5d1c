"""The recipe for the minimum rate of pairs on an ideal surface."""

from risnet.recipes.initial_points import released
from risnet.recipes.nulling import try_the_null
from risnet.solvers.ascent.utilities import SmoothedMaxMin
from risnet.solvers.high_snr import AtModerateSNR
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import BestOf, Multistart
from risnet.solvers.stage import Stage

FOLLOW_NOISE = SmoothedMaxMin(max_iterations=24, continuation=4, first_noise=1, first_temperature=1, tolerance=3e-3)


def _level(steps: int) -> Stage:
    """Max-min steps from a good point: the noise is true at once, and the temperature starts low."""
    return SmoothedMaxMin(steps, continuation=8, first_noise=1, first_temperature=0.1)


def min_rate_of_pairs(search: Search, effort: str, refine: bool) -> None:
    """The minimum has many more local optima than the sum, so even `balanced` tries several initial points."""
    model = released("min_rate", search.links)
    search.run(_level(8) if refine else model)
    if effort == "fast":
        return

    polish = AtModerateSNR(_level(40), FOLLOW_NOISE)
    if refine:
        search.improve(polish)
    else:
        near_null = SignalSeekingAP(steps=48, settle=32)  # it wins at the top of the model's range of SNRs
        starts = BestOf(Multistart(model, starts=4, objective="min_rate"), near_null, objective="min_rate")
        search.improve(AtModerateSNR(Pipeline(starts, _level(40)), FOLLOW_NOISE))
        try_the_null(search, polish)
    if effort == "balanced":
        return

    explore = BestOf(
        Multistart(Pipeline(model, _level(12)), starts=32, objective="min_rate", seed=1),
        Multistart(SmoothedMaxMin(max_iterations=40), starts=8, objective="min_rate", seed=2),
        objective="min_rate",
    )
    search.improve(AtModerateSNR(Pipeline(explore, _level(100)), FOLLOW_NOISE))
