"""The method for pairs with several antennas, whose streams are pairs of their own."""

from functools import partial

from torch import Tensor

from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.streams import affordable_channels, all_streams_alike, for_the_precoders, stream_steps
from risnet.solvers.core.high_snr import at_moderate_snr, typical_snr
from risnet.solvers.core.pool import Pool, best_of
from risnet.solvers.core.search import Search, Step, View, in_view
from risnet.solvers.core.views import at_snr, few_channels, streams
from risnet.solvers.downlink.best_precoder import BestPrecoder
from risnet.solvers.methods.method import CROWDED_STEPS, GIVEN_UP, ROUGH, cooling
from risnet.solvers.methods.pairs import BITS_PER_SHARE, ForPairs
from risnet.systems.links import Links

MOST_STEPS = 60  # of each part of the finisher
MANY_GIVEN_UP = 0.19  # of all streams; from there on, the choice among them is worth a search

# Both are SNRs of a receiver that has the surface to itself.
STIFF_SNR = 2000.0  # above it, L-BFGS stops well short of the optimum
SOFT_SNRS = (10.0, 60.0)  # at which to move among finite states; small surfaces do best at the first


class ForStreams(ForPairs):
    """For the sum rate or the minimum rate."""

    @property
    def has_too_many_channels(self) -> bool:
        """Whether one Gauss-Newton step cannot look at all of them."""
        return self.links.channels > affordable_channels(self.links)

    def steps(self, steps: int, tolerance: float, continuation: int = 0) -> Step:
        """At a modest SNR, the far cheaper steps of L-BFGS do as well, except to level the rates."""
        alike = [all_streams_alike] if continuation else []
        must_level = self.objective.is_fair and tolerance < ROUGH

        def step(search: Search) -> None:
            is_stiff = (typical_snr(search.links) > STIFF_SNR) | must_level
            search.run(*alike, LBFGS(self.objective, 2 * steps, tolerance, temperature=0.1), where=~is_stiff)
            search.run(self._gauss_newton(steps, tolerance, continuation), where=is_stiff)

        return step

    def _gauss_newton(self, steps: int, tolerance: float, continuation: int) -> Step:
        return stream_steps(self.objective, steps, BITS_PER_SHARE * tolerance, continuation, cold=tolerance < ROUGH)

    def follow(self) -> Step:
        return stream_steps(self.objective, 20, 0.05)

    def stand_in(self, links: Links) -> View:
        return few_channels(links, affordable_channels(links))

    def scouts(self, search: Search, count: int, seed: int) -> Pool:
        """Their steps cost more."""
        return super().scouts(search, max(2, count // (1 + search.links.channels)), seed)

    def is_a_compromise(self, search: Search) -> Tensor:
        """Here the sign of that is many streams that are given up. At a high SNR, even one is worth much."""
        each = streams(search.links)
        rates = each.links.rates(each.forth(search.best.point))
        share = (rates < GIVEN_UP * rates.mean(-1, keepdim=True)).flatten(1).to(rates).mean(-1)
        return share > MANY_GIVEN_UP * (typical_snr(search.links) < STIFF_SNR)

    def finish(self, search: Search, steps: int, tolerance: float) -> None:
        steps = min(steps, MOST_STEPS)
        ascent = self.at_any_snr(steps, tolerance)
        search.improve(for_the_precoders(ascent) if self.has_too_many_channels else ascent)
        search.improve(*cooling(self.objective, steps, tolerance))

    def settle(self, search: Search) -> None:
        """At a high SNR, the transmitters may do better to silence other streams, or to level the rates exactly."""
        may_gain = self.is_a_compromise(search) | self.objective.is_fair
        search.improve(BestPrecoder(self.objective), where=may_gain & (typical_snr(search.links) > STIFF_SNR))

    def after_a_jump(self, search: Search, moves: Step) -> None:
        """Their nulls lie mostly in the precoders. The streams that were given up get another chance."""
        onward, afresh = (
            for_the_precoders(at_moderate_snr(self._gauss_newton(20, ROUGH, continuation), follow=self.follow()))
            for continuation in (0, 6)
        )
        search.run(best_of([onward], [afresh]), moves, onward)
        super().after_a_jump(search, moves)

    def around_a_layer(self, unrolled: Step, *mending: Step) -> list[Step]:
        """The mending counts users, and not streams."""
        return [in_view(self.stand_in, in_view(streams, unrolled)), *mending]

    def mending(self, moves: int) -> list[Step]:
        """Where the precoders have not kept up with the setting, they are found anew."""
        objective, steps = self.objective, self._moves(moves)
        has_states, best = self.links.geometry.states is not None, BestPrecoder(objective)
        # Every move breaks the precoders' nulls, which matters less at a low SNR.
        softly = [for_the_precoders(stream_steps(objective, 6, 0.05)), *steps]
        choices: list[list[Step]] = [[], [best]]
        choices += [[in_view(partial(at_snr, snr=snr), *softly), best] for snr in SOFT_SNRS if steps]
        if has_states or self.has_too_many_channels:
            steps.append(for_the_precoders(stream_steps(objective, CROWDED_STEPS, 0.05, continuation=6)))
        if has_states or self.links.shared:
            steps.append(best_of(*choices))
        return steps + self._soft_levelling()

    def deepening(self) -> Step:
        return for_the_precoders(self.follow()) if self.has_too_many_channels else self.follow()
