"""The recipe for any system on any continuous surface. It serves lossy elements, and every kind without its own."""

from risnet.recipes.initial_points import first_guess, second_guess
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.downlink.precoders import MaxMinPrecoder
from risnet.solvers.high_snr import AtModerateSNR
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import BestOf, Multistart
from risnet.solvers.stage import Stage
from risnet.systems.downlink import DOWNLINK


def any_rates(search: Search, effort: str, refine: bool) -> None:
    """Initial points come from ideal elements, and Gauss-Newton steps then follow the real ones."""
    links, objective = search.links, search.objective

    def climb(steps: int, tolerance: float) -> Stage:
        if objective == "sum_rate":
            return GaussNewtonAscent(steps, tolerance=tolerance, patience=2)
        level = SmoothedMaxMin(
            steps + 8, continuation=8, first_noise=1, first_temperature=0.5, tolerance=tolerance / 10
        )
        return Pipeline(level, MaxMinPrecoder()) if links.model is DOWNLINK else level

    rough, follow_noise = climb(steps=12, tolerance=0.04), climb(steps=20, tolerance=0.05)
    first, second = Pipeline(first_guess(links, objective), rough), Pipeline(second_guess(links, objective), rough)
    search.run(climb(steps=3, tolerance=0.1) if refine else AtModerateSNR(first, follow_noise))
    if effort == "fast":
        return

    if not refine:
        search.improve(AtModerateSNR(second, follow_noise), afresh=True)
    search.improve(AtModerateSNR(climb(steps=30, tolerance=0.004), follow_noise))
    if effort == "balanced":
        return

    explore = Multistart(BestOf(first, second, objective=objective), starts=6, objective=objective, seed=1)
    search.improve(AtModerateSNR(Pipeline(explore, climb(steps=200, tolerance=0.001)), follow_noise))
