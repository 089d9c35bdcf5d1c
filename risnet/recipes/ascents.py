"""The local methods of the general recipes, for any system on any continuous surface.

Pairs that interfere have narrow sets of good points, which Gauss-Newton steps follow. A downlink has none in its dual
uplink, so there the cheaper steps of L-BFGS are enough.
"""

from risnet.objectives.objective import Objective
from risnet.objectives.rates import MIN_RATE
from risnet.recipes.initial_points import has_a_guess
from risnet.solvers.ascent.levelling import NewtonLevelling
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.utilities import GaussNewtonAscent
from risnet.solvers.composition.high_snr import FOLLOW, FOLLOW_NOISE, AtModerateSNR
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import BestOf
from risnet.solvers.core.stage import Stage
from risnet.solvers.downlink.dual import OnDualUplink
from risnet.solvers.downlink.precoders import MaxMinPrecoder
from risnet.systems.amplified import AmplifiedLinks
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links

ROUGH, FINE, FINEST = 1e-3, 2e-4, 1e-5  # the share that a few more steps must gain, at the three levels of effort
MOST_STEPS = 300
WARM = 0.3  # the temperature of the soft minimum in the first steps, at which all users count about alike
BITS_PER_SHARE = 50  # bit/s/Hz: a typical sum rate, since Gauss-Newton steps judge their gain in those

TO_LOW_INTERFERENCE = AtModerateSNR(  # it switches no one off
    GaussNewtonAscent(max_iterations=16, continuation=7, tolerance=0.05, patience=1),
    GaussNewtonAscent(max_iterations=8, tolerance=0.1, patience=1),
)


def first_steps(links: Links, objective: Objective) -> Stage:
    """From a random point to the neighbourhood of a good local optimum."""
    if links.are_interfering_pairs:
        return TO_LOW_INTERFERENCE
    return OnDualUplink(LBFGS(objective, max_iterations=10, temperature=WARM), objective)


def ascent(links: Links, objective: Objective, steps: int, tolerance: float) -> Stage:
    """Go on from a good point, until a few steps gain less than that share."""
    is_one_matrix = links.are_interfering_pairs and not links.shared
    if objective.is_fair and is_one_matrix:
        return AtModerateSNR(NewtonLevelling(steps, tolerance), FOLLOW_NOISE)
    if not objective.is_fair and (is_one_matrix or has_a_guess(links, objective)):
        patience = 2 if has_a_guess(links, objective) else 3
        return AtModerateSNR(GaussNewtonAscent(steps, tolerance=BITS_PER_SHARE * tolerance, patience=patience), FOLLOW)
    plain = cooling(objective, steps, tolerance)
    if links.shared and objective.sets_precoder:  # each channel's limit becomes ever harder
        plain = Pipeline(plain, *(LBFGS(objective, steps, tolerance, temperature=heat) for heat in (5e-3, 5e-4)))
    on_dual = OnDualUplink(plain, objective)
    if links.model.has_precoder and isinstance(links, AmplifiedLinks):  # the dual does not see the precoder's load
        if objective.is_fair:  # level rates leave only short steps
            plain = cooling(objective, steps, tolerance / 10, patience=20)
        return BestOf(plain, Pipeline(on_dual, plain), objective=objective)
    has_exact_precoder = objective == MIN_RATE and links.model is DOWNLINK and not links.special_case
    return Pipeline(on_dual, MaxMinPrecoder()) if has_exact_precoder else on_dual


def cooling(
    objective: Objective, steps: int, tolerance: float, only_precoder: bool = False, patience: int = 5
) -> Stage:
    """L-BFGS at each of the objective's temperatures."""
    return Pipeline(
        *(LBFGS(objective, steps, tolerance, patience, heat, only_precoder) for heat in objective.temperatures)
    )
