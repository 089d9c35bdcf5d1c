"""The method that serves any links: L-BFGS. The others are its subclasses."""

from functools import partial

from torch import Tensor

from risnet.objectives.objective import Objective
from risnet.objectives.rates import MIN_RATE
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.core.pool import Pool, from_random_points
from risnet.solvers.core.search import Search, Step, View, in_view
from risnet.solvers.core.views import FEW, dual_uplink, few_channels
from risnet.solvers.discrete.tabu_search import DiscreteSearch
from risnet.systems.links import Links

WARM = 0.3  # the temperature of the soft minimum in the first steps, at which all users count about alike
ROUGH = 1e-3  # the share that a few more steps must gain, before the answers of a pool are compared
GIVEN_UP = 0.25  # of the best user's rate
LEVELLING_STEPS = 10  # of a precoder for the minimum rate after a layer, where that has no closed form
CROWDED_STEPS = 20  # after a layer, where a downlink has as many streams as antennas, or where pairs choose theirs


def cooling(
    objective: Objective, steps: int, tolerance: float, only_precoder: bool = False, patience: int = 5
) -> list[Step]:
    """L-BFGS at each of the objective's temperatures."""
    return [LBFGS(objective, steps, tolerance, patience, heat, only_precoder) for heat in objective.temperatures]


def gives_one_up(rates: Tensor) -> Tensor:
    """`[...]`: whether one of the rates, `[..., K]`, is far below the best."""
    return rates.amin(-1) < GIVEN_UP * rates.amax(-1)


def gives_up_a_user(search: Search) -> Tensor:
    """`[B]`: the same for a search's answers, by each user's mean rate over the shared channels."""
    return gives_one_up(search.links.mean(search.links.rates(search.best.point)))


class Method:
    """As it stands, it is for a single link, and for a system of the user's own."""

    interferes = False  # whether only deep nulls give high rates

    def __init__(self, links: Links, objective: Objective) -> None:
        self.links, self.objective = links, objective
        self.dual = partial(dual_uplink, objective=objective)
        self.searches_precoder = links.model.has_precoder and not objective.sets_precoder

    # For the search

    def stand_in(self, links: Links) -> View:
        """The view on which to choose among the local optima."""
        return self.dual(links).then(partial(few_channels, most=4 * FEW))

    def first_steps(self) -> Step:
        """From a random point on the stand-in to the neighbourhood of a local optimum."""
        return LBFGS(self.objective, 8, temperature=WARM)

    def scouts(self, search: Search, count: int, seed: int) -> Pool:
        """About so many answers on the stand-in, each near another local optimum. The first pool has the seed 0."""
        return from_random_points(search, count, seed, self.first_steps())

    def rough(self) -> Step:
        """From there to within about `ROUGH` of that optimum, on the stand-in."""
        return LBFGS(self.objective, 14, ROUGH, temperature=0.05)

    def is_a_compromise(self, search: Search) -> Tensor:
        """`[B]`: which answers had to choose whom to serve. No small step leads from one such choice to another."""
        return gives_up_a_user(search)

    def finish(self, search: Search, steps: int, tolerance: float) -> None:
        """Go on, until a few steps gain less than that share."""
        search.improve(in_view(self.dual, *cooling(self.objective, steps, tolerance)))

    def settle(self, search: Search) -> None:
        """Go on to the best precoder for the setting, where small steps would not get there."""

    def levelling(self) -> list[Step]:
        """The precoder of the highest minimum rate, where that is the aim and has a closed form."""
        return []

    def after_a_jump(self, search: Search, moves: Step) -> None:
        """Fit the precoder to a setting that has jumped to its states. Some `moves` among those may help with that."""
        if self.searches_precoder:
            search.run(in_view(self.dual, *cooling(self.objective, 40, 1e-4, only_precoder=True)))

    # For the unrolled layer

    def around_a_layer(self, unrolled: Step, *mending: Step) -> list[Step]:
        """A layer's steps and the `mending` after them, each on its view."""
        return [in_view(self.dual, unrolled, *mending)]

    def mending(self, moves: int) -> list[Step]:
        """The classical steps that a layer's few leave to do: `moves` among finite states, and a better precoder."""
        links, steps = self.links, self._moves(moves)
        if not self.searches_precoder:
            return steps
        if links.users > 1 and links.direct.shape[-2] >= links.senders:  # it takes long to find the streams to give up
            has_states = links.geometry.states is not None
            steps.append(LBFGS(self.objective, CROWDED_STEPS, temperature=0.1, only_precoder=has_states))
        return steps + self._soft_levelling()

    def deepening(self) -> Step | None:
        """What follows a layer's nulls after the noise has fallen."""
        return None

    def _moves(self, moves: int) -> list[Step]:
        can_move = moves and self.links.geometry.states is not None
        return [DiscreteSearch(None, self.objective, moves, patience=moves)] if can_move else []

    def _soft_levelling(self) -> list[Step]:
        is_needed = self.objective == MIN_RATE and not self.levelling()
        return [LBFGS(self.objective, LEVELLING_STEPS, only_precoder=True)] if is_needed else []
