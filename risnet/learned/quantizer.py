"""Rounding that a gradient can pass through."""

from torch import Tensor

from risnet.channels.links import Links
from risnet.solvers.discrete.quantization import Rounding
from risnet.torus import carrier


class StraightThroughQuantizer(Rounding):
    """`Rounding` on the way forward; on the way back, as if each phase had been turned by a fixed angle."""

    def round(self, links: Links, v: Tensor) -> Tensor:
        return super().round(links, v) * carrier(v)
