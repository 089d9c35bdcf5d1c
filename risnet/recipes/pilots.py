"""The recipe for a loop that measures a frame between steps."""

from functools import lru_cache

from torch import Tensor

from risnet.channels.controls import reduces_exactly
from risnet.channels.links import Links
from risnet.channels.surface import Surface
from risnet.recipes.real import search
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.on_surface import OnSurface
from risnet.solvers.solution import Solution
from risnet.solvers.stage import BOTH, Stage
from risnet.torus import project


class ShortSteps(Stage):
    """Gauss-Newton steps with no driver around them. A move leaks through the estimate's errors, so they are damped."""

    systems = BOTH

    def __init__(self, objective: str, steps: int) -> None:
        super().__init__()
        fair = SmoothedMaxMin(continuation=0, last_temperature=0.1)
        self.steps, self.ascent = steps, GaussNewtonAscent() if objective == "sum_rate" else fair
        self.ascent.first_damping, self.ascent.corrections = 8.0, 0

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        assert v is not None
        state = self.ascent.start(links, v)
        for _ in range(self.steps):
            state = self.ascent.step(state, iteration=0)
        v, precoder = links.split(state.v)
        return Solution.of(links.point(project(v), precoder), self.steps)


@lru_cache(maxsize=32)
def step_of_a_loop(objective: str, surface: Surface | None, steps: int) -> Stage:
    """Steps that stay near the last pattern, where the estimate is good."""
    finite = surface is not None and surface.state_count
    stage = search(objective, steps) if finite else ShortSteps(objective, steps)
    return stage if surface is None else OnSurface(stage, surface, aware=True, reduce=reduces_exactly(surface))
