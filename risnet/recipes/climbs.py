"""The ways up from one point, for any system on any continuous surface.

Pairs have thin ridges of low interference, which Gauss-Newton steps follow. A downlink has none in its dual uplink, so
there quasi-Newton steps are enough.
"""

from risnet.recipes.min_rate import FOLLOW_NOISE
from risnet.recipes.sum_rate import FOLLOW
from risnet.solvers.ascent.levelling import NewtonLevelling
from risnet.solvers.ascent.quasi_newton import Climb
from risnet.solvers.ascent.utilities import GaussNewtonAscent
from risnet.solvers.downlink.dual import InDual
from risnet.solvers.downlink.precoders import MaxMinPrecoder
from risnet.solvers.high_snr import AtModerateSNR
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.selection import BestOf
from risnet.solvers.stage import Stage
from risnet.systems.amplified import AmplifiedLinks
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links

RIDGE_WALK = GaussNewtonAscent(max_iterations=16, continuation=7, tolerance=0.05, patience=1)  # it switches no one off


def has_ridges(links: Links) -> bool:
    """Whether these are several pairs whose gains are linear in the coefficients, as Gauss-Newton steps need."""
    are_pairs = links.users > 1 and not links.model.has_precoder and links.model.antennas == 1
    return are_pairs and not isinstance(links, AmplifiedLinks)


def first_steps(links: Links, objective: str) -> Stage:
    """From a random point to the foot of a good local optimum."""
    if has_ridges(links):
        return AtModerateSNR(RIDGE_WALK, GaussNewtonAscent(max_iterations=8, tolerance=0.1, patience=1))
    return InDual(Climb(objective, max_iterations=10, temperature=0.3), objective)


def climb(links: Links, objective: str, steps: int, tolerance: float) -> Stage:
    """Go up from a good point, until a few steps gain less than that share."""
    if has_ridges(links) and not links.shared:
        if objective == "sum_rate":
            return AtModerateSNR(GaussNewtonAscent(steps, tolerance=50 * tolerance), FOLLOW)
        return AtModerateSNR(NewtonLevelling(steps, tolerance), FOLLOW_NOISE)
    in_dual = InDual(ladder(objective, steps, tolerance), objective)
    if links.model.has_precoder and isinstance(links, AmplifiedLinks):  # the dual does not see the precoder's load
        return BestOf(
            ladder(objective, steps, tolerance),
            Pipeline(in_dual, ladder(objective, steps, tolerance)),
            objective=objective,
        )
    exact = objective == "min_rate" and links.model is DOWNLINK and not links.complication
    return Pipeline(in_dual, MaxMinPrecoder()) if exact else in_dual


def ladder(objective: str, steps: int, tolerance: float, only_precoder: bool = False) -> Stage:
    """A soft minimum is climbed at falling temperatures."""
    temperatures = (0.03, 0.005, 0.001) if objective == "min_rate" else (1,)
    return Pipeline(*(Climb(objective, steps, tolerance, 5, heat, only_precoder) for heat in temperatures))
