"""The recipe for a downlink on an ideal surface."""

from torch import Tensor

from risnet.learned.downlink import UnrolledDownlink
from risnet.solvers.ascent.levelling import NewtonLevelling
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.utilities import GaussNewtonAscent
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import Multistart
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Stage
from risnet.solvers.downlink.dual import OnDualUplink
from risnet.solvers.downlink.precoders import MaxMinPrecoder

HIGH_RATE = 3.0  # bit/s/Hz: with two users above it, their nulls make the layer slow
STRONG_SNR = 80.0  # of a user that has the surface to itself. With two users above it, sharing the surface may pay


def downlink_rates(search: Search, effort: str, refine: bool) -> None:
    """The unrolled layer finds a good local optimum. Newton steps on phases and precoder together finish it."""
    objective, fair = search.objective, search.objective.is_fair

    def layer(steps: int, scouting: int = 0) -> Stage:
        stage = UnrolledDownlink(steps, scouting, objective=objective.name)
        return Pipeline(stage, MaxMinPrecoder()) if fair else stage

    if refine:
        search.improve(layer(steps=4))
    elif fair:
        search.run(layer(steps=16, scouting=6))
    else:  # at a low SINR, a few steps are enough
        search.run(layer(steps=10, scouting=4))
        is_high = _at_high_sinr(search)
        search.improve(layer(steps=16, scouting=6), where=is_high, afresh=True)
    if effort == "fast":
        return

    if refine:
        search.improve(_newton(fair, steps=20, tolerance=0.003, patience=2))
    elif fair:  # the minimum has more local optima, so the initial points are followed for longer
        level = OnDualUplink(LBFGS(objective, max_iterations=60, tolerance=5e-5, temperature=0.05), objective)
        search.improve(UnrolledDownlink(14, 14, objective=objective.name), level, MaxMinPrecoder(), afresh=True)
        search.improve(_newton(fair, steps=12, tolerance=0.01, patience=1), where=_at_high_sinr(search))
    else:
        search.run(_newton(fair, steps=12, tolerance=0.01, patience=1), where=is_high)
        search.improve(_with_other_users(search), where=_is_lopsided(search), afresh=True)
    if effort == "balanced":
        return

    search.improve(layer(steps=64, scouting=32), afresh=True)
    search.improve(Multistart(layer(steps=32), starts=24, objective=objective, seed=1), afresh=True)
    search.improve(_newton(fair, steps=100, tolerance=3e-4, patience=3))


def _at_high_sinr(search: Search) -> Tensor:
    return (search.links.rates(search.best.point) > HIGH_RATE).sum(-1) > 1


def _is_lopsided(search: Search) -> Tensor:
    """`[B]`: where some user gets little, though the surface is strong enough that it might serve more."""
    is_strong = (search.links.strongest() ** 2 > STRONG_SNR).sum(-1) > 1
    return is_strong & (search.links.rates(search.best.point).amin(-1) < HIGH_RATE)


def _with_other_users(search: Search) -> Stage:
    """The layer's steps give up a weak user for good, and L-BFGS does not."""
    objective = search.objective
    starts = Multistart(LBFGS(objective, max_iterations=16), starts=3, objective=objective)
    return OnDualUplink(Pipeline(starts, LBFGS(objective, max_iterations=20)), objective)


def _newton(fair: bool, steps: int, tolerance: float, patience: int) -> Stage:
    if not fair:
        return GaussNewtonAscent(steps, tolerance=tolerance, patience=patience)
    return Pipeline(NewtonLevelling(2 * steps, tolerance / 10), MaxMinPrecoder())
