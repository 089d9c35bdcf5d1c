"""The recipe for the minimum rate of pairs on an ideal surface."""

from risnet.learned.initializer import SignalInit
from risnet.recipes.initial_points import released
from risnet.recipes.nulling import try_the_null
from risnet.solvers.ascent.levelling import NewtonLevelling
from risnet.solvers.ascent.utilities import SmoothedMaxMin
from risnet.solvers.composition.high_snr import FOLLOW_NOISE, AtModerateSNR, excess_snr
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import BestOf, Multistart
from risnet.solvers.core.search import Search
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP

FEW_USERS = 5  # with room for a null, they need only 12 steps of a model, in place of 32

ROUGHLY, FULLY = NewtonLevelling(max_iterations=2), NewtonLevelling(max_iterations=40, tolerance=1e-3)
POLISH = AtModerateSNR(FULLY, FOLLOW_NOISE)
NEAR_A_NULL = SignalSeekingAP(steps=48, settle=32)  # it wins at the top of the models' range of SNRs


def min_rate_of_pairs(search: Search, effort: str, refine: bool) -> None:
    """The minimum has many more local optima than the sum, so even `balanced` tries several initial points."""
    links = search.links
    is_easy = links.users <= FEW_USERS and links.has_room_for_a_null
    model = released("min_rate_scout" if is_easy else "min_rate", links)
    one_start, high_snr = Pipeline(model, ROUGHLY), excess_snr(links) > 1
    several = Multistart(one_start, starts=5 if is_easy else 4, objective="min_rate")
    if refine:
        search.run(NewtonLevelling(max_iterations=6))
    else:  # the first of several initial points is that of `fast`
        search.run(SignalInit(), one_start if effort == "fast" else several)
        if is_easy:  # the short model's nulls are not deep enough there
            search.improve(released("min_rate", links), where=high_snr, afresh=True)
    if effort == "fast":
        return

    if refine:
        search.improve(POLISH)
    else:
        search.run(FULLY, where=~high_snr)
        starts = BestOf(several, NEAR_A_NULL, objective="min_rate")
        search.improve(AtModerateSNR(Pipeline(starts, FULLY), FOLLOW_NOISE), where=high_snr)
        try_the_null(search, POLISH)
    if effort == "balanced":
        return

    long_way = Pipeline(released("min_rate", links), NewtonLevelling(max_iterations=8))
    explore = BestOf(
        Multistart(long_way, starts=32, objective="min_rate", seed=1),
        Multistart(SmoothedMaxMin(max_iterations=40), starts=8, objective="min_rate", seed=2),
        objective="min_rate",
    )
    search.improve(AtModerateSNR(Pipeline(explore, NewtonLevelling(100, tolerance=1e-4)), FOLLOW_NOISE))
