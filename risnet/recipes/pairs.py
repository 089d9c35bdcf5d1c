"""The plans for pairs on any other continuous surface, for pairs that share a setting, and for pairs of arrays."""

from functools import partial

from torch import Tensor

from risnet.recipes.ideal_pairs import ideal_plan
from risnet.recipes.models import released
from risnet.recipes.nulling import ON_LOSSY_ELEMENTS
from risnet.recipes.rule import Budget, Plan
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.streams import all_streams_alike
from risnet.solvers.core.high_snr import at_moderate_snr, excess_snr
from risnet.solvers.core.initializers import RandomInit
from risnet.solvers.core.pool import best_of, from_random_points
from risnet.solvers.core.search import Search, Step, in_view
from risnet.solvers.core.views import ALL_AT_ONCE, FEW, MANY, few_channels, linear_part, mean_channel, on_circle
from risnet.solvers.methods.method import WARM, cooling, gives_up_a_user
from risnet.support.phasors import squared
from risnet.systems.features import Feature
from risnet.systems.links import Links

SPREAD = 12  # so many shared channels, evenly apart, show whether they vary smoothly


class Pairs(Plan):
    """A released model guesses first, and another way gives a second opinion."""

    def first_guess(self, links: Links) -> Step:
        """The general models know nothing of measured states."""
        knows_surface = links.geometry.states is None
        guess = released(f"general_{self.objective.name}", links) if knows_surface else self.method.first_steps()
        return in_view(self.method.stand_in, guess)

    def second_guess(self, links: Links) -> Step:
        """The answer for the centre subcarrier, without mutual coupling, is often hard to beat."""
        classical = in_view(self.method.stand_in, self.method.first_steps())
        if not links.geometry.is_ideal or Feature.PAIRS not in links.needs:
            return classical
        simplified = in_view(lambda every: mean_channel(every.thinned(1)).then(linear_part), self._as_ideal_pairs)
        return simplified if links.is_linear else best_of([simplified, self.rough], [classical])

    def _as_ideal_pairs(self, search: Search) -> None:
        ideal_plan(search.links, self.objective, "fast").first_answer(search)

    def first_answer(self, search: Search) -> None:
        guess = self.first_guess(search.links)
        search.run(guess)
        if search.start is not None:  # the guess does best from its own initial point
            search.improve(guess, afresh=True)
        self.rough(search)

    def doubts(self, search: Search) -> Tensor:
        rival = Search(search.links, self.objective, search.history)
        rival.run(self.second_guess(search.links), self.rough)
        self.compare(search, rival)
        # At a low SNR, a pair may be given up although nothing leaks.
        self.is_disputed |= gives_up_a_user(search)
        return super().doubts(search)


class LossyPairs(Pairs):
    """Lossy elements are almost ideal ones with other direct links, so the guesses for those serve."""

    def first_guess(self, links: Links) -> Step:
        return at_moderate_snr(in_view(on_circle, released(self.objective.name, links)))

    def second_guess(self, links: Links) -> Step:
        return at_moderate_snr(ON_LOSSY_ELEMENTS)


class ManySharedPairs(Pairs):
    """A few subcarriers stand for all of them, and have low interference at the same points.

    A few fading draws do not, but their mean does. Their interference is seldom so low that gradient steps fail.
    """

    _very_few = staticmethod(partial(few_channels, most=FEW))

    def first_answer(self, search: Search) -> None:
        is_smooth = varies_smoothly(search.links)
        search.run(RandomInit())
        search.improve(in_view(self._very_few, super().first_answer), where=is_smooth, afresh=True)
        search.run(in_view(mean_channel, self._several_gradient_ascents), where=~is_smooth)

    def doubts(self, search: Search) -> Tensor:
        is_smooth = varies_smoothly(search.links)
        second = self.second_guess(search.links), in_view(self._very_few, self.rough)
        search.improve(*second, where=is_smooth, afresh=True)
        a_race_sees_most = search.links.channels <= 2 * ALL_AT_ONCE
        return self.method.is_a_compromise(search) & (is_smooth | a_race_sees_most)

    def finish(self, search: Search, budget: Budget) -> None:
        is_stiff = varies_smoothly(search.links) | (excess_snr(search.links) > 1)
        search.run(partial(super().finish, budget=budget), where=is_stiff)
        search.improve(*cooling(self.objective, budget.steps, 2 * budget.tolerance), where=~is_stiff)

    def _several_gradient_ascents(self, search: Search) -> None:
        search.take(from_random_points(search, 12, 0, LBFGS(self.objective, 36, temperature=WARM)).winner)


def varies_smoothly(links: Links) -> Tensor:
    """`[B]`: whether channels that are some way apart are still alike, as subcarriers often are."""
    some = links.thinned(SPREAD).desired().flatten(2)
    some = some - some.mean(1, keepdim=True)
    likeness = (some[:, 1:] * some[:, :-1].conj()).sum(-1).abs().sum(1)
    return 2 * likeness >= squared(some[:, 1:]).flatten(1).sum(-1)


class PairsOfArrays(Plan):
    """Steps on the sum rate give up a stream long before the surface can null it. So at first all count alike."""

    def first_answer(self, search: Search) -> None:
        search.run(in_view(partial(few_channels, most=MANY), all_streams_alike))
        search.run(in_view(self.method.stand_in, self.method.first_steps()), self.rough)
        without_that = in_view(self.method.stand_in, RandomInit(), self.method.rough())
        search.improve(without_that, where=self.method.is_a_compromise(search), afresh=True)
