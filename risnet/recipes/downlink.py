"""The plans for a downlink of single antennas on plain elements.

The unrolled layer aims the surface at each user and at all of them, and goes on from the best of those.
"""

from dataclasses import replace
from functools import partial

from torch import Tensor

from risnet.learned.downlink import UnrolledDownlink
from risnet.objectives.rates import SUM_RATE
from risnet.recipes.rule import BALANCED, Budget, Plan
from risnet.runner.loop import block
from risnet.solvers.core.search import Search, in_view
from risnet.solvers.core.views import on_circle
from risnet.solvers.methods.method import gives_one_up
from risnet.systems.links import Links

STRONG_USER = 80.0  # the SNR of a user that has the surface to itself. With two above it, sharing the surface may pay
SETTLED = 4e-4  # the squared slope of the log sum rate in a typical phase, below which no finisher gains anything


class DownlinkSumRate(Plan):
    """At a low SINR, the layer's few steps usually end at the optimum."""

    def first_answer(self, search: Search) -> None:
        search.run(in_view(on_circle, UnrolledDownlink(steps=10, scouting=4)))

    def doubts(self, search: Search) -> Tensor:
        return _might_serve_more(search.links, search.best.point)

    def finish(self, search: Search, budget: Budget) -> None:
        """One user's rate is the log of a high SNR, and so has little slope even some way from the optimum."""
        is_open = _is_steep(search.links, search.best.point) | (search.links.users == 1 or budget != BALANCED)
        search.run(partial(super().finish, budget=budget), where=is_open)


@block
def _might_serve_more(links: Links, point: Tensor) -> Tensor:
    """`[B]`: where a user is given up, though the surface is strong enough for several."""
    return gives_one_up(links.rates(point)) & ((links.strongest().square() > STRONG_USER).sum(-1) > 1)


@block
def _is_steep(links: Links, point: Tensor) -> Tensor:
    slope = SUM_RATE.slope(links, point, 1.0)[1][:, : links.elements]
    return links.elements * slope.square().sum(-1) > SETTLED


class DownlinkMinRate(Plan):
    """An answer that gradient steps can still raise much may as well be near a poor local optimum."""

    def first_answer(self, search: Search) -> None:
        layer = UnrolledDownlink(steps=16, scouting=6, objective="min_rate")
        search.run(in_view(on_circle, layer), *self.method.levelling())

    def doubts(self, search: Search) -> Tensor:
        onward = replace(search)
        self.rough(onward)
        self.compare(search, onward)
        return super().doubts(search)
