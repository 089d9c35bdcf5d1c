"""How a controller spends its frames. A strategy holds settings only; all that changes is in its `ControllerState`."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from risnet.pilots.bilinear import HopEstimate, first_estimate, refine
from risnet.pilots.frames import RadioSetup
from risnet.pilots.kalman import Kalman, fits_densely
from risnet.pilots.linear import Frames, Posterior, Regression
from risnet.pilots.policy import PilotPolicy, PolicyState
from risnet.pilots.problem import ControlProblem
from risnet.solvers.on_surface import held_to
from risnet.solvers.pipeline import Pipeline, as_stage
from risnet.solvers.solution import Solution, Status, SurfaceSolution
from risnet.support.batching import choose, map_tensors, take
from risnet.support.limits import check_frames
from risnet.support.phasors import squared
from risnet.systems.system import System

RANDOM, FRESH = 0.65, 0.8  # the shares of the budget at which random patterns end, and solving afresh
ROUNDS = 6  # of the estimator, a frame


@dataclass(frozen=True)
class ControllerState:
    """All that a controller has learned of samples that have had equally many frames."""

    count: int = 0  # the frames so far; before tracking begins, lost ones do not count
    frames: Frames | None = None  # until tracking begins
    knowledge: HopEstimate | PolicyState | Kalman | None = None
    answer: Solution | None = None  # if the next pattern is the best answer so far


class Strategy:
    """Acquire the channel for `length` frames, then track it: a Kalman update and one step a frame."""

    def __init__(self, problem: ControlProblem, setup: RadioSetup, budget: int, drift: float) -> None:
        self.problem, self.setup, self.budget, self.drift = problem, setup, budget, drift
        self.length, self.random = budget, 0  # the frames before tracking, and the random ones among them
        self.dense = fits_densely(len(setup.noise), setup.elements, setup.dtype)

    def for_samples(self, samples: Tensor) -> Self:
        """The same strategy for some samples of the batch, in rising order."""
        if len(samples) == len(self.setup.noise):
            return self
        part, problem = copy.copy(self), self.problem
        part.problem = ControlProblem(problem.objective, take(problem.weights, samples), problem.surface, problem.seed)
        part.setup = take(self.setup, samples)
        return part

    def pattern(self, state: ControllerState) -> Solution:
        """What the next frame is measured under, as `v` and `state`."""
        v, element_states = self.probe(state) if state.answer is None else (state.answer.v, state.answer.state)
        return replace(Solution.of(v), state=element_states)

    def observe(self, state: ControllerState, frame: Frames) -> ControllerState:
        """The state after one more frame."""
        knowledge = state.knowledge
        if state.count < self.length:
            frames = frame if state.frames is None else state.frames.then(frame)
            return self.acquire(replace(state, count=state.count + 1, frames=frames), frame)
        start = self._best(state)
        kalman = knowledge if isinstance(knowledge, Kalman) else Kalman.of(self.posterior(state), self.dense)
        kalman, variance = kalman.after(frame, self.drift)
        if frame.arrived.any():
            estimate = self.setup.system(*kalman.estimate(), variance.expand_as(kalman.links[..., 0]))
            start = self.problem.step(estimate, start, 1, frame.arrived[:, 0])
        return ControllerState(state.count + 1, None, kalman, start)

    def solution(self, state: ControllerState) -> Solution:
        """The best answer so far. Its status is `CONVERGED` only once the budget of frames is spent."""
        if state.count == 0:
            return self._uninformed()
        best = self._best(state)
        early = (best.status == Status.CONVERGED) & (state.count < min(self.budget, self.length))
        return replace(best, status=best.status.masked_fill(early, Status.OUT_OF_ITERATIONS))

    def _uninformed(self) -> Solution:
        """The first pattern, with a downlink's power spread evenly."""
        (v, element_state), setup = self.probe(ControllerState()), self.setup
        even = (setup.power / (setup.senders * setup.users)).sqrt().unsqueeze(-1).expand(-1, -1, setup.users)
        status = torch.full((len(v),), Status.STALLED, device=v.device)
        kind = Solution if self.problem.surface is None else SurfaceSolution
        return kind(
            v, torch.zeros_like(status), status, precoder=even.to(v) if setup.downlink else None, state=element_state
        )

    def _best(self, state: ControllerState) -> Solution:
        return self.conclude(state) if state.answer is None else state.answer

    def regression(self, state: ControllerState) -> Regression:
        """The frames so far, with the older ones trusted less under drift."""
        assert state.frames is not None
        frames, direct = state.frames, self.setup.direct
        first = map_tensors(lambda x: x[:, : max(self.random, 3)], frames)
        power = Regression.of(first, direct).power()
        wander = 2 * self.drift * power.mean((1, 2)) if self.drift else None
        return replace(Regression.of(frames, direct, wander), known_power=power)

    def probe(self, state: ControllerState) -> tuple[Tensor, Tensor | None]:
        """The next pattern, while there is no answer to try."""
        raise NotImplementedError

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        """Learn from the last of `state.frames`, which is `frame`."""
        raise NotImplementedError

    def conclude(self, state: ControllerState) -> Solution:
        """An answer, if the loop were to end here."""
        raise NotImplementedError

    def posterior(self, state: ControllerState) -> Posterior:
        """What tracking starts from."""
        raise NotImplementedError


class ProbingStrategy(Strategy):
    """Random patterns first, and then the current answer, so that each frame corrects the leakage that matters.

    Solving afresh explores. Near the end of the budget, short steps settle on one null.
    """

    def __init__(
        self, problem: ControlProblem, setup: RadioSetup, budget: int, drift: float, model: nn.Module | None
    ) -> None:
        super().__init__(problem, setup, budget, drift)
        self.model = None if model is None else held_to(Pipeline(as_stage(model)), problem.surface)
        self.length = min(budget, 2 * setup.elements + 16)  # by then a frame adds little, and the record must not grow
        check_frames(self.length, setup.elements)
        self.random, self.fresh = (round(share * self.length) for share in (RANDOM, FRESH))

    def probe(self, state: ControllerState) -> tuple[Tensor, Tensor | None]:
        return self.problem.random_pattern(state.count, self.setup)

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        if state.count < self.random:
            return state
        hops, posterior = self._estimate_hops(state)
        if state.answer is None or state.count <= self.fresh:
            answer = self._afresh(posterior, caution=0.1)  # the next frame checks it, so it may trust the estimate
        else:
            variance = posterior.variance(state.answer.v).lerp(posterior.variance(), 0.02)
            answer = self.problem.step(self._estimate(posterior, variance), state.answer, 2, frame.arrived[:, 0])
        if state.count == self.length:  # the last frames may have shown a better local optimum
            other = self._afresh(posterior, caution=1.0)
            values = [
                self.problem.value(self._estimate(posterior, posterior.variance(x.v)), x) for x in (other, answer)
            ]
            answer = choose(values[0] > values[1], other, answer)
        return replace(state, knowledge=hops, answer=answer)

    def conclude(self, state: ControllerState) -> Solution:
        return self._afresh(self._estimate_hops(state)[1], caution=1.0)

    def posterior(self, state: ControllerState) -> Posterior:
        return self._estimate_hops(state)[1]

    def _estimate_hops(self, state: ControllerState) -> tuple[HopEstimate, Posterior]:
        frames, hops = self.regression(state), state.knowledge
        shape = self.setup.shape_after(min(state.count, self.random))
        # An early hops may have locked on to the wrong lines of sight, so there are some new starts.
        anew = shape is not None and state.count <= self.fresh and (self.fresh - state.count) % 4 == 0
        if isinstance(hops, HopEstimate) and hops.links.any() and not anew:
            hops = refine(hops, frames, shape, ROUNDS)
        else:
            hops = refine(first_estimate(frames, self.setup.users, shape), frames, shape, 10 * ROUNDS)
        return hops, frames.posterior(hops.links, hops.variance)

    def _estimate(self, posterior: Posterior, variance: Tensor) -> System:
        return self.setup.system(posterior.links, posterior.direct, variance)

    def _afresh(self, posterior: Posterior, caution: float) -> Solution:
        estimate = self._estimate(posterior, caution * self.problem.reflectance * posterior.variance())
        if self.model is None:
            return self.problem.solve(estimate, "fast")
        return self.model(estimate, weights=self.problem.weights)


class PolicyStrategy(Strategy):
    """A `PilotPolicy` picks the patterns. Past the budget it plans a frame at a time, as far as its horizon."""

    def __init__(
        self, problem: ControlProblem, setup: RadioSetup, budget: int, drift: float, policy: PilotPolicy
    ) -> None:
        super().__init__(problem, setup, budget, drift)
        policy.check(setup, budget)
        self.policy, self.length = policy, policy.horizon

    def _policy_state(self, state: ControllerState) -> PolicyState:
        return state.knowledge if isinstance(state.knowledge, PolicyState) else self.policy.begin(self.setup)

    def probe(self, state: ControllerState) -> tuple[Tensor, Tensor | None]:
        budget = max(self.budget, state.count + 1)
        return self.problem.realize(self.policy.pattern(self._policy_state(state), self.setup, budget))

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        parts = frame.patterns[:, 0], frame.measured[:, 0], frame.arrived[:, 0]
        return replace(state, knowledge=self.policy.observe(self._policy_state(state), *parts))

    def conclude(self, state: ControllerState) -> Solution:
        problem, estimate = self.problem, self.policy.estimate(self._policy_state(state), self.setup)
        if self.policy.training or (problem.objective == "sum_rate" and problem.surface is None):
            return held_to(Pipeline(self.policy.layer), problem.surface)(estimate, weights=problem.weights)
        return problem.solve(estimate, "balanced")

    def posterior(self, state: ControllerState) -> Posterior:
        estimate = self.policy.estimate(self._policy_state(state), self.setup)
        links = (estimate.cascaded / self.setup.deviation.unsqueeze(-1)).flatten(1, 2).to(self.setup.dtype)
        return self.regression(state).posterior(links, 0.2 * squared(links).mean(-1, keepdim=True) + 1e-12)
