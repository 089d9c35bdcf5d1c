"""The recipe for a loop that measures a frame between steps."""

from functools import lru_cache

from risnet.channels.controls import reduces_exactly
from risnet.channels.surface import Surface
from risnet.recipes.real import search
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.on_surface import OnSurface
from risnet.solvers.stage import Stage


@lru_cache(maxsize=32)
def step_of_a_loop(objective: str, surface: Surface | None, steps: int) -> Stage:
    """Steps that stay near the last pattern, where the estimate is good."""
    stage: Stage
    if surface is not None and surface.state_count:
        stage = search(objective, steps)
    elif objective == "sum_rate":
        stage = GaussNewtonAscent(steps)
    else:
        stage = SmoothedMaxMin(steps, continuation=0, last_temperature=0.1)
    return stage if surface is None else OnSurface(stage, surface, aware=True, reduce=reduces_exactly(surface))
