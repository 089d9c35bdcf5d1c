"""Rounding that a gradient can pass through."""

from torch import Tensor

from risnet.channels.links import Links
from risnet.learned.layers import carrier
from risnet.solvers.discrete.quantization import Rounding, nearest_on_grid
from risnet.solvers.initializers import eigen_start, fixed_answer
from risnet.solvers.solution import Solution


class StraightThroughQuantizer(Rounding):
    """`Rounding` on the way forward; on the way back, as if each phase had been turned by a fixed angle."""

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        v = eigen_start(links) if v is None else v
        return fixed_answer(links, nearest_on_grid(v.detach(), self.bits) * carrier(v), history)
