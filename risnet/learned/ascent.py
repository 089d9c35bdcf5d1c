"""One unrolled layer for every system, surface and objective."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from risnet.learned.ascent_steps import CONSTANTS, OF_A_SAMPLE, OF_A_USER, GaussNewtonSteps, GradientSteps, Schedule
from risnet.learned.layers import GradientLimit, Perceptron, clip_gradient
from risnet.objectives.own import ObjectiveFunction
from risnet.objectives.rates import SUM_RATE
from risnet.objectives.received_power import RECEIVED_POWER
from risnet.runner.loop import block, repeat
from risnet.solution import Solution, null_verdict
from risnet.solvers.core.general import GeneralSolver, problem_settings
from risnet.solvers.core.high_snr import at_moderate_snr, excess_snr
from risnet.solvers.core.search import Search, Step, in_view
from risnet.solvers.core.views import on_circle
from risnet.solvers.methods.choice import method_for
from risnet.solvers.methods.method import Method
from risnet.support.arrays import Array
from risnet.support.batching import best_rows, repeated, take
from risnet.support.blocks import constant, usually
from risnet.support.checks import whole
from risnet.support.grouping import SharedAxes
from risnet.surfaces.surface import Surface
from risnet.systems.links import Links

SCOUTING = 1 / 3  # the share of the steps that is taken from every initial point
ON_CIRCLE = 2 / 3  # the share that takes lossy elements for ideal ones
BEFORE_SETTLING = 0.4  # the share before the first element of pairs is fixed at a state
RANKING_TEMPERATURE = 0.3  # at which the soft minimum says which initial point will do best


class UnrolledAscent(GeneralSolver):
    """A fixed number of a good solver's steps, each steered by a small network. It serves all that `solver` does.

    Pairs that interfere take Gauss-Newton steps, and so do the streams of a `MimoChannel`. A downlink takes gradient
    steps in its dual uplink, and so does a single link.

    The network is shared by the users. It reads their rates and the last move, and sets the step's length, its momentum
    and each user's weight. Untrained, it gives zeros, and a tuned schedule remains. One set of weights serves any size.

    In training mode each sample's gradient is clipped from step to step, as `GradientLimit` explains. In evaluation
    mode, classical steps follow where they are needed. They move among finite states, deepen the nulls at a very high
    SNR, level a precoder's rates, or thin out the streams of a crowded downlink. The gradient passes straight through
    those, and takes the initial points as given, except for pairs on ideal elements.

    Args:
        objective: "sum_rate", "min_rate", "nulling", or "min_power" with its `rates`. For a function of your own, it
            takes the steps of the sum rate, which training then steers.
        steps: how many steps to take.
        starts: how many initial points to try, unless one is given. After a third of the steps, only the best goes on.
            By default shared pairs get 4, other pairs 1, and all else 2.
        moves: the most moves of one element to another of its finite states.
        width: hidden units of the network.
        surface: as in `risnet.solver`.
        shared: likewise.
        rates: likewise.
        csi_error: likewise.

    >>> import risnet
    >>> layer = UnrolledAscent(surface=Surface(connected=4))
    >>> layer(risnet.Scenario(users=3, elements=16).sample(5, generator=0)).scattering.requires_grad
    True
    """

    def __init__(
        self,
        objective: str | ObjectiveFunction = "sum_rate",
        steps: int = 10,
        starts: int | None = None,
        moves: int = 12,
        width: int = 32,
        surface: Surface | Mapping[str, Any] | None = None,
        shared: SharedAxes = None,
        rates: Array | None = None,
        csi_error: float | None = None,
    ) -> None:
        is_named = isinstance(objective, str) and "." not in objective and objective != RECEIVED_POWER.name
        super().__init__(objective if is_named else SUM_RATE.name, surface, shared, csi_error, rates)
        self.steps, self.moves, self.width = whole("steps", steps, 1), whole("moves", moves), whole("width", width, 1)
        self.starts = None if starts is None else whole("starts", starts, 1)
        self.net = Perceptron(2 * OF_A_USER + OF_A_SAMPLE, width, width, CONSTANTS, zero_output=True)
        self.clock = nn.Parameter(torch.zeros(steps, width))
        self.schedule = nn.Parameter(torch.zeros(steps, CONSTANTS))  # what is added to the tuned one

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("objective", "steps", "starts", "moves", "width")}
        return own | problem_settings(self.problem)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        objective = self.problem.objective
        objective.check_system(links)
        method, search = method_for(links, objective), Search(links, objective, history, start)
        steps = self._steps_for(links, method)
        if method.interferes and not objective.aims_at_null and not usually(~(excess_snr(links) > 1)):
            search.run(at_moderate_snr(*steps))  # the steps make nulls of a moderate depth
            if not self.training and links.geometry.states is None:
                search.run(_straight_through(at_moderate_snr(follow=method.deepening())))
        else:
            search.run(*steps)
        found = search.run(*method.levelling())
        if objective.aims_at_null:
            return replace(found, status=null_verdict(links.max_isr_db(found.point.detach()), found.status))
        return found

    def constants(self, step: int, of_users: Tensor, of_sample: Tensor, tuned: Schedule) -> Tensor:
        """The `Steering` of one step."""
        first, middle, last = constant(tuned, of_users)
        halves = 2 * step / max(self.steps - 1, 1)
        planned = first.lerp(middle, halves) if halves < 1 else middle.lerp(last, halves - 1)
        mean = of_users.mean(1, keepdim=True).expand_as(of_users)
        figures = torch.cat([of_users - mean, mean, of_sample.unsqueeze(1).expand(-1, mean.shape[1], -1)], -1)
        learned = self.net(figures.detach() if self.training else figures, self.clock[step].to(figures))
        learned = learned + self.schedule[step].to(figures)
        return planned + (clip_gradient(learned) if self.training else learned).clamp(-6, 6)

    def _steps_for(self, links: Links, method: Method) -> list[Step]:
        """Lossy elements have many poor local optima, so their first steps are those of ideal ones."""
        is_lossy = links.geometry.is_plain and not links.geometry.is_ideal
        early = int(ON_CIRCLE * self.steps) if is_lossy else 0
        first = partial(self._unrolled, method.interferes, range(early))
        last = partial(self._unrolled, method.interferes, range(early, self.steps))
        mending = [] if self.training else [_straight_through(step) for step in method.mending(self.moves)]
        as_ideal = [in_view(on_circle, *method.around_a_layer(first))] if early else []
        return as_ideal + method.around_a_layer(last, *mending)

    def _unrolled(self, interferes: bool, steps: range, search: Search) -> None:
        path = self._path(search.links, search.point, interferes, steps, search.history)
        search.take(Solution.along(search.links, path, len(steps), search.history))

    @block
    def _path(self, links: Links, start: Tensor | None, interferes: bool, steps: range, history: bool) -> list[Tensor]:
        """Take the first steps from every initial point, and the others from each sample's best."""
        links, is_last = links.stacked(), steps.stop == self.steps
        kind: Any = (GaussNewtonSteps if interferes else GradientSteps)(self.problem.objective)
        points = kind.initial_points(links, self.starts) if start is None else start.unsqueeze(1)
        count = points.shape[1]
        copies = repeated(links, count)
        state, path = kind.start(copies, points.flatten(0, 1)), []
        step, is_limited = partial(self._step, kind), self.training and torch.is_grad_enabled()
        if count > 1:
            scouting = min(int(SCOUTING * self.steps), steps[-1]) + 1 - steps.start
            *earlier, state = repeat(step, state, steps[:scouting], keep=history or is_limited)
            GradientLimit().watch(past.point for past in earlier[1:] if is_limited)
            best = best_rows(self._merit(copies, state.point).view(-1, count)).flatten()
            state, path, steps = take(state, best), [past.point[best] for past in earlier if history], steps[scouting:]
        *earlier, state = repeat(step, state, steps, keep=history or is_limited)
        GradientLimit().watch(later.point for later in [*earlier, state][1:] if is_limited)
        path += [past.point for past in earlier if history]
        return [*path, _at_states(links, kind.finished(state)) if is_last else state.point]

    def _step(self, kind: Any, state: Any, step: int) -> Any:
        """Finite states are fixed a few elements at a time, and ever fewer."""
        state, first = kind.step(state, partial(self.constants, step)), BEFORE_SETTLING * self.steps
        if state.links.geometry.states is None or step < first:
            return state
        elapsed = (step + 1 - first) / (self.steps + 1 - first)
        return kind.settled(state, 1 - (1 - elapsed) ** 1.5)

    @torch.no_grad()
    def _merit(self, links: Links, point: Tensor) -> Tensor:
        objective = self.problem.objective
        if not objective.is_smooth:
            return objective.score(links, point)
        return objective.smooth(links, links.rates(point), RANKING_TEMPERATURE)[0]


def _at_states(links: Links, point: Tensor) -> Tensor:
    setting, precoder = links.split(point)
    return links.point(setting if links.controls is None else links.controls.straight_to_states(setting), precoder)


def _straight_through(classical: Step) -> Step:
    """Take a classical step as one of fixed length, and hand its answer's gradient on to its initial point."""

    def step(search: Search) -> None:
        start = search.best.point
        with torch.no_grad():
            found = Search(search.links.stacked(), search.objective, search.history, start.detach()).run(classical)
        search.take(replace(found.at(found.point + (start - start.detach())), status=torch.zeros_like(found.status)))

    return step
