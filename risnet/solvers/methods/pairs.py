"""The methods for pairs that interfere: Gauss-Newton steps, which begin at a moderate SNR."""

from functools import partial

from torch import Tensor

from risnet.solvers.ascent.levelling import NewtonLevelling
from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.core.high_snr import at_moderate_snr
from risnet.solvers.core.pool import Pool, from_random_points
from risnet.solvers.core.search import Search, Step, View, in_view
from risnet.solvers.core.views import ALL_AT_ONCE, MANY, few_channels
from risnet.solvers.methods.method import ROUGH, WARM, Method
from risnet.systems.links import Links
from risnet.systems.rates import powers

BITS_PER_SHARE = 50  # bit/s/Hz: a typical sum rate, since Gauss-Newton steps judge their gain in those
LEAKY_BITS = 1.5  # bit/s/Hz that interference costs a typical pair
MOST_GAINS_OF_A_LAYER, FEWEST_CHANNELS = 1024, 8  # of shared pairs, that a layer's step looks at


class ForPairs(Method):
    """For the sum rate."""

    interferes = True

    def steps(self, steps: int, tolerance: float, continuation: int = 0) -> Step:
        """At the SNR as it is. In those of a `continuation`, all pairs count alike."""
        return GaussNewtonAscent(steps, continuation, tolerance=BITS_PER_SHARE * tolerance, patience=2)

    def follow(self) -> Step:
        """What follows the optimum after the noise has fallen."""
        return GaussNewtonAscent(20, tolerance=0.05, patience=2)

    def at_any_snr(self, steps: int, tolerance: float, continuation: int = 0) -> Step:
        """The `steps` at a moderate SNR, and then down to the true noise."""
        return at_moderate_snr(self.steps(steps, tolerance, continuation), follow=self.follow())

    def stand_in(self, links: Links) -> View:
        return few_channels(links, ALL_AT_ONCE)

    def first_steps(self) -> Step:
        return self.at_any_snr(14, ROUGH, continuation=7)

    def scouts(self, search: Search, count: int, seed: int) -> Pool:
        """Half of them keep all pairs in play at first, and half give up a pair as soon as that pays."""
        keeping = from_random_points(search, count // 2, seed, self.first_steps())
        return keeping + from_random_points(search, count // 2, seed + 1, self.rough())

    def rough(self) -> Step:
        return self.at_any_snr(12, ROUGH)

    def is_a_compromise(self, search: Search) -> Tensor:
        """Here the sign of that is interference, which a pair that has been given up gets most of."""
        interference = powers(search.links.thinned(ALL_AT_ONCE).gains(search.best.point))[1]
        return (1 + interference).log2().flatten(1).mean(-1) > LEAKY_BITS

    def finish(self, search: Search, steps: int, tolerance: float) -> None:
        search.improve(in_view(partial(few_channels, most=MANY), self.at_any_snr(steps, tolerance)))
        if self.links.shared:
            super().finish(search, steps, tolerance)

    def around_a_layer(self, unrolled: Step, *mending: Step) -> list[Step]:
        most = max(FEWEST_CHANNELS, MOST_GAINS_OF_A_LAYER // self.links.users**2)
        return [in_view(partial(few_channels, most=most), unrolled, *mending)]

    def deepening(self) -> Step:
        return self.around_a_layer(self.follow())[0]


class ForFairPairs(ForPairs):
    """For the minimum rate."""

    def steps(self, steps: int, tolerance: float, continuation: int = 0) -> Step:
        bits = BITS_PER_SHARE * tolerance / 10  # a minimum rate is that much smaller
        if continuation:
            return SmoothedMaxMin(steps, continuation, last_temperature=0.1, tolerance=bits)
        if not self.links.shared:
            return NewtonLevelling(steps, tolerance)
        coldest = 0.1 if tolerance >= ROUGH else 0.005
        return SmoothedMaxMin(
            steps, 10, first_noise=1, first_temperature=WARM, last_temperature=coldest, tolerance=bits
        )

    def follow(self) -> Step:
        return SmoothedMaxMin(24, continuation=4, first_noise=1, first_temperature=1, tolerance=3e-3)

    def scouts(self, search: Search, count: int, seed: int) -> Pool:
        """No pair may be given up."""
        return from_random_points(search, count, seed, self.at_any_snr(24, ROUGH, continuation=20))
