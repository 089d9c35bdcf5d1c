"""The recipe for a downlink on an ideal surface."""

from risnet.learned.downlink import UnrolledDownlink
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.downlink.precoders import MaxMinPrecoder
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import Multistart
from risnet.solvers.stage import Stage


def downlink_rates(search: Search, effort: str, refine: bool) -> None:
    """The unrolled layer finds a good local optimum. Gauss-Newton steps on phases and precoder together finish it."""
    objective, fair = search.objective, search.objective == "min_rate"

    def layer(steps: int, scouting: int = 0) -> Stage:
        stage = UnrolledDownlink(steps, scouting, objective=objective)
        return Pipeline(stage, MaxMinPrecoder()) if fair else stage

    if refine:
        search.improve(layer(steps=4))
    else:
        search.run(layer(steps=16, scouting=6))
    if effort == "fast":
        return

    if refine:
        search.improve(_climb(fair, steps=20, tolerance=0.003, patience=2))
    elif fair:  # the minimum has more local optima, so the initial points are followed for longer
        search.improve(layer(steps=48, scouting=24), _climb(fair, steps=12, tolerance=0.01, patience=1), afresh=True)
    else:
        search.run(_climb(fair, steps=12, tolerance=0.01, patience=1))
    if effort == "balanced":
        return

    search.improve(layer(steps=64, scouting=32), afresh=True)
    search.improve(Multistart(layer(steps=32), starts=24, objective=objective, seed=1), afresh=True)
    search.improve(_climb(fair, steps=100, tolerance=3e-4, patience=3))


def _climb(fair: bool, steps: int, tolerance: float, patience: int) -> Stage:
    if not fair:
        return GaussNewtonAscent(steps, tolerance=tolerance, patience=patience)
    level = SmoothedMaxMin(10 * steps, continuation=20, first_noise=1, first_temperature=0.3, tolerance=tolerance / 100)
    return Pipeline(level, MaxMinPrecoder())
