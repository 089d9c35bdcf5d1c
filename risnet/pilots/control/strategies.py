"""How a controller spends its frames. A strategy holds settings only; all that changes is in its `ControllerState`."""

import copy
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.control.tracking import MISFIT_SURPRISE, MOVING, exploring_period, follow_frame, toward_hops
from risnet.pilots.estimators.bilinear import HopEstimate
from risnet.pilots.estimators.calibration import Calibration
from risnet.pilots.estimators.kalman import Kalman, fits_densely
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.estimators.phaseless.rounds import PhaselessState
from risnet.pilots.policies.policy import PolicyState
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.pilots.verdicts.verdict import Verdict
from risnet.solution import Solution, Status
from risnet.support.batching import take
from risnet.systems.system import System

# An estimator's, a policy's, the sums of a search on powers; and while tracking, a filter.
Knowledge = HopEstimate | PhaselessState | PolicyState | Tensor | Kalman
Kind = TypeVar("Kind")


@dataclass(frozen=True)
class ControllerState:
    """All that a controller has learned of samples that have had equally many frames."""

    count: int = 0  # the frames so far; before tracking begins, lost ones do not count
    frames: Frames | None = None  # until tracking begins
    knowledge: Knowledge | None = None
    answer: Solution | None = None  # the best so far, if there is one
    calibration: Calibration | None = None
    verdict: Verdict | None = None  # from the end of the budget on
    surprise: Tensor | None = None  # [B], as in `follow_frame`
    kalman: Kalman | None = None  # of a strategy that needs one before tracking begins

    def known(self, kind: type[Kind]) -> Kind:
        """The knowledge, which at this stage of the work must be of that kind."""
        assert isinstance(self.knowledge, kind)
        return self.knowledge


class Strategy:
    """Acquire the channel for `length` frames, and then track it with a Kalman update and one step for each frame."""

    def __init__(self, problem: ControlProblem, setup: RadioSetup, budget: int, drift: float) -> None:
        self.problem, self.setup, self.budget, self.drift = problem, setup, budget, drift
        self.length = budget  # the frames before tracking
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
        if state.answer is None or self.explores(state):
            v, element_states = self.probe(state)
        else:
            v, element_states = state.answer.v, state.answer.state
        return replace(Solution.of(v), state=element_states)

    def explores(self, state: ControllerState) -> bool:
        """Whether the next pattern is a probe, although there is an answer."""
        return self.is_due_for_a_random_pattern(state)

    def is_due_for_a_random_pattern(self, state: ControllerState) -> bool:
        """Patterns near the answer say nothing of the links as a whole, so without these, tracking would decay."""
        tracked = state.count - self.length + 1
        return tracked > 0 and self.drift > 0 and tracked % exploring_period(self.drift) == 0

    def observe(self, state: ControllerState, frame: Frames) -> ControllerState:
        """The state after one more frame."""
        if state.count >= self.length:
            return self._track(state, frame)
        frames = frame if state.frames is None else state.frames.then(frame)
        return self.acquire(replace(state, count=state.count + 1, frames=frames), frame)

    def _track(self, state: ControllerState, frame: Frames) -> ControllerState:
        answer, explored = self.best(state), self.is_due_for_a_random_pattern(state)
        kalman = state.knowledge if isinstance(state.knowledge, Kalman) else self.first_filter(state)
        scale = self.scale(state)
        usual = torch.ones_like(scale) if state.surprise is None else state.surprise
        frame = frame.over(scale) if self.setup.infers_noise else frame
        kalman, variance, usual = follow_frame(kalman, usual, frame, self.setup, self.drift)
        if explored and min(self.setup.users, self.setup.senders) > 1:
            kalman = toward_hops(kalman, self.setup.users)
        later = ControllerState(state.count + 1, None, kalman, answer, state.calibration, state.verdict, usual)
        return replace(later, answer=self.follow(later, variance, frame.arrived[:, 0], explored))

    def follow(self, state: ControllerState, variance: Tensor, arrived: Tensor, explored: bool) -> Solution:
        """The answer after a tracked frame, which has left that `variance` in the gains at its pattern."""
        assert state.answer is not None
        if explored or not arrived.any():
            return state.answer
        return self.problem.step(self.tracked_system(state, state.known(Kalman), variance), state.answer, 1, arrived)

    def tracked_system(self, state: ControllerState, kalman: Kalman, variance: Tensor) -> System:
        """The filter's links, in the unit of the readings."""
        setup = self.setup.rescaled(self.scale(state))
        return setup.system(*kalman.estimate(), variance.expand_as(kalman.links[..., 0]))

    def scale(self, state: ControllerState) -> Tensor:
        """`[B]`, as in `Calibration`."""
        if state.calibration is None:
            return torch.ones_like(self.setup.noise[:, 0], dtype=self.setup.dtype.to_real())
        return state.calibration.scale

    def may_have_a_new_verdict(self, state: ControllerState) -> bool:
        """At the end of the budget, and from then on every few frames."""
        return state.count >= self.length and (state.count - self.length) % 8 == 0

    def verdict(self, state: ControllerState) -> Verdict:
        """Whether the frames have fitted so far. Before the budget is spent, nothing is said."""
        unknown = torch.full_like(self.scale(state), torch.nan)
        verdict = state.verdict or Verdict(unknown > 0, unknown)
        if state.surprise is None or not (lost := state.surprise > MISFIT_SURPRISE).any():
            return verdict
        return replace(verdict, misfit=verdict.misfit | lost, cause=verdict.cause if verdict.misfit.any() else MOVING)

    def solution(self, state: ControllerState) -> Solution:
        """The best answer so far. Its status is `CONVERGED` only once the budget of frames is spent."""
        best = self.best(state) if state.count else self._uninformed()
        early = (best.status == Status.CONVERGED) & (state.count < min(self.budget, self.length))
        return self.verdict(state).mark(replace(best, status=best.status.masked_fill(early, Status.OUT_OF_ITERATIONS)))

    def _uninformed(self) -> Solution:
        """The first pattern, with a downlink's power spread evenly."""
        first, setup = self.problem.as_solution(*self.probe(ControllerState())), self.setup
        even = (setup.power / (setup.senders * setup.users)).sqrt().unsqueeze(-1).expand(-1, -1, setup.users)
        status = torch.full_like(first.status, Status.STALLED)
        return replace(first, status=status, precoder=even.to(first.v) if setup.downlink else None)

    def best(self, state: ControllerState) -> Solution:
        """The answer so far, before its verdict."""
        return self.conclude(state) if state.answer is None else state.answer

    def probe(self, state: ControllerState) -> tuple[Tensor, Tensor | None]:
        """The next pattern, if it is not the answer."""
        return self.problem.random_pattern(state.count, self.setup)

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        """Learn from the last of `state.frames`, which is `frame`."""
        raise NotImplementedError

    def conclude(self, state: ControllerState) -> Solution:
        """An answer, if the loop were to end here."""
        raise NotImplementedError

    def first_filter(self, state: ControllerState) -> Kalman:
        """What tracking starts from."""
        raise NotImplementedError
