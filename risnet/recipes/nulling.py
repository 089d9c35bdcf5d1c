"""The recipe for a null with strong signals."""

from functools import partial

from torch import Tensor

from risnet.objectives.rates import NULLING, SUM_RATE
from risnet.recipes.models import released
from risnet.solution import Status
from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent, LeastLeakage
from risnet.solvers.core.high_snr import excess_snr
from risnet.solvers.core.pool import from_random_points
from risnet.solvers.core.search import Search, Step, alike, in_view
from risnet.solvers.core.views import FEW, at_snr, few_channels, on_circle
from risnet.solvers.nulling.alternating_projection import MomentumAP
from risnet.solvers.nulling.fallbacks import is_plainly_nulled, retry_null, verify_null
from risnet.solvers.nulling.gauss_newton import GaussNewtonNulling
from risnet.solvers.nulling.schedules import TO_A_NULL, TO_A_RATE
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.support.batching import choose
from risnet.systems.features import Feature
from risnet.systems.links import Links

FINISH = MomentumAP(max_iterations=120)  # from near a null to a full one
FINISH.check_every, FINISH.block_steps = 12, 24
# The centre of a lossy element's circle acts as strong direct links, hence so many steps.
ON_LOSSY_ELEMENTS = in_view(on_circle, SignalSeekingAP(steps=100, first_push=2, last_push=0.1))
NEWTON = GaussNewtonNulling(max_iterations=200, target_db=-70, damping=0.002)  # the margin leaves room for rounding


def null(search: Search, effort: str = "balanced", refine: bool = False) -> None:
    """The effort says how long to seek strong signals, on ideal elements. Every effort tries as hard for the null."""
    _seek_a_null(search, TO_A_NULL if effort == "fast" else TO_A_RATE, refine)
    if effort != "best" or refine or not search.links.is_ideal or search.links.shared:
        return
    for first in (TO_A_NULL, in_view(partial(at_snr, snr=1e4), released("sum_rate", search.links))):
        other = Search(search.links, search.objective, search.history)
        _seek_a_null(other, first, refine=False)
        is_stronger = SUM_RATE.score(search.links, other.best.point) > SUM_RATE.score(search.links, search.best.point)
        new, old = alike(other.best, search.best)
        search.found = choose(other.converged & (is_stronger | ~search.converged), new, old)


def _seek_a_null(search: Search, first: Step, refine: bool) -> None:
    """Alternating projection nulls most channels. Near N = 2K(K-1) it is slow, and Gauss-Newton steps take over."""
    ideal = search.links.is_ideal and not search.links.shared
    if ideal and refine:
        search.improve(MomentumAP(max_iterations=120))
    elif ideal:
        search.run(first)
        if len(search.links) == 1 and is_plainly_nulled(search.links, search.best.point):
            return  # for one channel, the checks below would cost a sixth of the time
        search.run(FINISH)
    elif refine:
        search.run(NEWTON)
    else:
        search.run(_approach(search.links), NEWTON)
    verify_null(search)
    if search.converged.all():
        return

    retry_null(search, NEWTON)
    if not refine:
        approach = SignalSeekingAP() if ideal else _approach(search.links)
        retry_null(search, lambda part: part.take(from_random_points(part, 4, 0, approach, NEWTON).winner))
    if not search.links.shared:
        retry_null(search, LeastLeakage(), even_if_infeasible=True)


def _approach(links: Links) -> Step:
    """A way to low interference and strong signals, where alternating projection does not apply as it is."""
    if links.are_within(Feature.PAIRS) and links.geometry.is_plain:
        return ON_LOSSY_ELEMENTS
    all_alike = GaussNewtonAscent(14, continuation=14, first_noise=1000)
    return in_view(lambda every: few_channels(every, FEW).then(partial(at_snr, snr=1e5)), all_alike)


def null_might_win(search: Search) -> Tensor:
    """`[B]`: where a quick null's signals would beat the answer, if they were free of interference."""
    links = search.links
    possible = (excess_snr(links) > 1) | links.has_room_for_a_null
    if not possible.any():
        return possible
    attempt = Search(links, NULLING, False).run(TO_A_RATE, FINISH)
    signals = links.gains(attempt.v).diagonal(dim1=-2, dim2=-1).diag_embed()
    better = search.objective.of_gains(signals, links.weights) > search.scores()
    return possible & better & (attempt.status != Status.INFEASIBLE)


def try_the_null(search: Search, polish: Step) -> None:
    """A maximizer must not end below the null. A hard null takes long, so it is sought only where it might win."""
    search.improve(null, polish, where=null_might_win(search), afresh=True)
