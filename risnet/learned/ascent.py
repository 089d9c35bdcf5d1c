"""One unrolled layer for every system, surface and objective."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from risnet.learned.ascent_steps import CONSTANTS, OF_A_SAMPLE, OF_A_USER, GaussNewtonSteps, GradientSteps, Schedule
from risnet.learned.initializer import SignalInit
from risnet.learned.layers import GradientLimit, Perceptron, clip_gradient
from risnet.objectives.own import ObjectiveFunction
from risnet.objectives.rates import MIN_RATE, SUM_RATE
from risnet.objectives.received_power import RECEIVED_POWER
from risnet.runner.loop import block, repeat
from risnet.solution import Solution, null_verdict
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.streams import OnPrecoders, OnStreams, few_channels, has_streams, stream_steps
from risnet.solvers.composition.high_snr import FOLLOW, FOLLOW_NOISE, AtModerateSNR, AtSNR, excess_snr
from risnet.solvers.composition.on_surface import OnCircle
from risnet.solvers.composition.pipeline import Pipeline, follow
from risnet.solvers.composition.selection import BestOf
from risnet.solvers.composition.stand_ins import OnFewChannels, linear_part, mean_channel
from risnet.solvers.core.answers import AsItIs
from risnet.solvers.core.general import GeneralSolver, problem_settings
from risnet.solvers.core.modules import run, run_converted
from risnet.solvers.core.stage import ANY_SYSTEM, Composite, Stage
from risnet.solvers.discrete.tabu_search import DiscreteSearch
from risnet.solvers.downlink.best_precoder import BestPrecoder
from risnet.solvers.downlink.dual import OnDualUplink
from risnet.solvers.initializers import fixed_answer, random_start
from risnet.support.arrays import Array
from risnet.support.batching import take
from risnet.support.blocks import constant, usually
from risnet.support.checks import whole
from risnet.support.grouping import SharedAxes
from risnet.surfaces.surface import Surface
from risnet.systems.downlink import DOWNLINK
from risnet.systems.filtered_streams import FilteredStreams
from risnet.systems.links import Links
from risnet.systems.uplink import max_min_precoder

MOST_GAINS, FEWEST_CHANNELS = 1024, 8  # of shared pairs, that a Gauss-Newton step looks at
SCOUTING = 1 / 3  # the share of the steps that is taken from every initial point
ON_CIRCLE = 2 / 3  # the share that takes lossy elements for ideal ones
BEFORE_SETTLING = 0.4  # the share before the first element of pairs is fixed at a state
DEEPENING_STEPS = 3  # that follow where the aim is a null
LEVELLING_STEPS = 10  # of a precoder for the minimum rate, where that has no closed form
CROWDED_STEPS = 20  # where a downlink has as many streams as antennas, or where pairs choose theirs
SOFT_SNRS = (10.0, 60.0)  # of a receiver that has the surface to itself; small surfaces do best at the first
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
    those, and takes the initial points as given.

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
        if _interfere(links) and not objective.aims_at_null and not usually(~(excess_snr(links) > 1)):
            found = self._from_a_moderate_snr(links, start, history)
        else:
            found = run(self._stages_for(links), links, start, history)
        if objective.aims_at_null:
            return replace(found, status=null_verdict(links.max_isr_db(found.point.detach()), found.status))
        if objective == MIN_RATE and _has_exact_levelling(links):
            setting = links.split(found.point)[0]
            level = links.point(setting, max_min_precoder(links.received(setting)))
            return follow(found, fixed_answer(links, level, history), self)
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

    def _stages_for(self, links: Links) -> Stage:
        """Lossy elements have many poor local optima, so their first steps are those of ideal ones."""
        is_lossy = links.geometry.is_plain and not links.geometry.is_ideal
        on_circle = int(ON_CIRCLE * self.steps) if is_lossy else 0
        first = self._on_stand_in(links, _Unrolled(self, range(on_circle)))
        last, classical = _Unrolled(self, range(on_circle, self.steps)), self._classical_steps(links)
        if has_streams(links):  # the classical steps count users, and not streams
            return Pipeline(*[OnCircle(first)] * (on_circle > 0), self._on_stand_in(links, last), *classical)
        return Pipeline(*[OnCircle(first)] * (on_circle > 0), self._on_stand_in(links, Pipeline(last, *classical)))

    def _classical_steps(self, links: Links) -> list[Stage]:
        objective, stages = self.problem.objective, list[Stage]()
        if self.training:
            return stages
        if links.geometry.states is not None and self.moves:
            stages.append(DiscreteSearch(None, objective, self.moves, patience=self.moves))
        if has_streams(links):
            stages += self._steps_of_streams(links)
        is_crowded = (
            links.model.has_precoder
            and not has_streams(links)
            and links.users > 1
            and links.direct.shape[-2] >= links.senders
        )
        if is_crowded and not objective.sets_precoder:  # then it takes long steps to find which streams to give up
            moves_surface = links.geometry.states is None
            stages.append(LBFGS(objective, CROWDED_STEPS, temperature=0.1, only_precoder=not moves_surface))
        if objective == MIN_RATE and links.model.has_precoder and not _has_exact_levelling(links):
            stages.append(LBFGS(objective, LEVELLING_STEPS, temperature=0.01, only_precoder=True))
        return [_StraightThrough(stage) for stage in stages]

    def _steps_of_streams(self, links: Links) -> list[Stage]:
        """Where the precoders have not kept up with the setting, they are found anew."""
        objective, has_states = self.problem.objective, links.geometry.states is not None
        if not links.shared and not has_states:
            return []
        choices: list[Stage] = [AsItIs(), BestPrecoder(objective)]
        if has_states and self.moves:  # every move breaks the precoders' nulls, which matters less at a low SNR
            moves = DiscreteSearch(None, objective, self.moves, patience=self.moves)
            softly = Pipeline(OnPrecoders(stream_steps(links, objective, 6, 0.05), objective), moves)
            choices += [Pipeline(AtSNR(softly, snr), BestPrecoder(objective)) for snr in SOFT_SNRS]
        afresh = OnPrecoders(stream_steps(links, objective, CROWDED_STEPS, 0.05, continuation=6), objective)
        is_stale = has_states or links.channels > few_channels(links)
        return [*[afresh] * is_stale, BestOf(*choices, objective=objective)]

    def _on_stand_in(self, links: Links, stage: Stage) -> Stage:
        if links.are_interfering_pairs:
            return OnFewChannels(stage, max(FEWEST_CHANNELS, MOST_GAINS // links.users**2))
        if has_streams(links):
            return OnFewChannels(OnStreams(stage), few_channels(links))
        return OnDualUplink(stage, self.problem.objective)

    def _from_a_moderate_snr(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        """The steps make nulls of a moderate depth. Classical ones then follow the noise down."""
        moderate = links.with_noise(excess_snr(links).detach().unsqueeze(-1))
        found = run_converted(self._stages_for(links), moderate, start, history, links, Tensor.contiguous)
        if self.training or links.geometry.states is not None:
            return found
        onward = self._on_stand_in(links, FOLLOW_NOISE if self.problem.objective.is_fair else FOLLOW)
        if has_streams(links):
            onward = stream_steps(links, self.problem.objective, 20, 0.05)
            onward = onward if links.channels <= few_channels(links) else OnPrecoders(onward, self.problem.objective)
        deepening = _StraightThrough(AtModerateSNR(AsItIs(), onward))
        return follow(found, deepening.solve(links, found.point, history), deepening)


def _interfere(links: Links) -> bool:
    """Whether these are pairs that interfere, or the streams of pairs with several antennas, in either form."""
    return links.are_interfering_pairs or has_streams(links) or isinstance(links.model, FilteredStreams)


def _has_exact_levelling(links: Links) -> bool:
    return links.model is DOWNLINK and not links.special_case


class _Unrolled(Stage):
    """Some of the layer's steps, on the form of the links that suits them."""

    systems, universal = ANY_SYSTEM, True

    def __init__(self, layer: UnrolledAscent, steps: range) -> None:
        super().__init__()
        self.layer, self.steps, self.objective = layer, steps, layer.problem.objective

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return Solution.along(links, self._path(links, start, history), len(self.steps), history)

    @block
    def _path(self, links: Links, start: Tensor | None, history: bool) -> list[Tensor]:
        """Take the first steps from every initial point, and the others from each sample's best."""
        layer, links, steps = self.layer, links.stacked(), self.steps
        method: Any = GradientSteps(self.objective if self.objective.is_smooth else SUM_RATE)  # one pair has no null
        if _interfere(links):
            method = GaussNewtonSteps(self.objective)
        count = 1 if start is not None else layer.starts or _usual_starts(links)
        samples = torch.arange(len(links), device=links.device)
        copies = take(links, samples.repeat_interleave(count)) if count > 1 else links
        state, path = method.start(copies, _initial_points(links, count) if start is None else start), []
        step, is_limited = partial(self._step, method), layer.training and torch.is_grad_enabled()
        if count > 1:
            scouting = min(int(SCOUTING * layer.steps), steps[-1]) + 1 - steps.start
            *earlier, state = repeat(step, state, steps[:scouting], keep=history or is_limited)
            GradientLimit().watch(past.point for past in earlier[1:] if is_limited)
            best = samples * count + self._merit(copies, state.point).view(-1, count).argmax(-1)
            state, path, steps = take(state, best), [past.point[best] for past in earlier if history], steps[scouting:]
        states = repeat(step, state, steps, keep=history or is_limited)
        GradientLimit().watch(later.point for later in states[1:] if is_limited)
        last = self._finished(method, states[-1]) if self.steps.stop == layer.steps else states[-1].point
        return [*path, *(past.point for past in states[:-1] if history), last]

    def _step(self, method: Any, state: Any, step: int) -> Any:
        return self._settled(method, method.step(state, partial(self.layer.constants, step)), step)

    def _finished(self, method: Any, state: Any) -> Tensor:
        """The last point, at a deep null if that is the aim, and at states that exist."""
        links = state.links
        if self.objective.aims_at_null and links.are_interfering_pairs:
            (state,) = repeat(method.step, state, [method.deepening] * DEEPENING_STEPS)
        setting, precoder = links.split(state.point)
        return links.point(setting if links.controls is None else links.controls.straight_to_states(setting), precoder)

    def _settled(self, method: Any, state: Any, step: int) -> Any:
        """Rounding ruins the nulls of pairs, so their elements are fixed a few at a time, and ever fewer."""
        first = BEFORE_SETTLING * self.layer.steps
        if state.links.geometry.states is None or not _interfere(state.links) or step < first:
            return state
        elapsed = (step + 1 - first) / (self.layer.steps + 1 - first)
        return method.settled(state, 1 - (1 - elapsed) ** 1.5)

    @torch.no_grad()
    def _merit(self, links: Links, point: Tensor) -> Tensor:
        if not self.objective.is_smooth:
            return self.objective.score(links, point)
        return self.objective.smooth(links, links.rates(point), RANKING_TEMPERATURE)[0]


def _usual_starts(links: Links) -> int:
    return 2 if not links.are_interfering_pairs else 4 if links.shared else 1


@torch.no_grad()
def _initial_points(links: Links, count: int) -> Tensor:
    """`count` for each sample, side by side. They are random, except that pairs get one with strong signals."""
    if not links.are_interfering_pairs:
        return random_start(links, 0, count)
    one = mean_channel(links.thinned(1)) if links.shared else links
    strong = SignalInit().solve(linear_part(one), None, False).point
    points = [links.point(links.geometry.setting_of(strong)).unsqueeze(1)]
    if count > 1:
        points.append(random_start(links, 0, count - 1).unflatten(0, (len(links), -1)))
    return torch.cat(points, 1).flatten(0, 1)


class _StraightThrough(Composite):
    """Run a classical `stage` for a fixed number of steps, and hand the answer's gradient on to the initial point."""

    def __init__(self, stage: Stage) -> None:
        super().__init__()
        self.stage = stage

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        with torch.no_grad():
            found = self.stage.solve(links.stacked(), start.detach(), history)
        return replace(found.at(found.point + (start - start.detach())), status=torch.zeros_like(found.status))
