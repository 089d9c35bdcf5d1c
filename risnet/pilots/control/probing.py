"""The controller's default strategy."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from risnet.pilots.control.best_measured import frame_scores
from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.control.strategies import ControllerState, Strategy
from risnet.pilots.estimators.coherent import GainEstimator
from risnet.pilots.estimators.fit import Estimator, Fit
from risnet.pilots.estimators.from_powers import PhaselessEstimator
from risnet.pilots.estimators.kalman import Kalman
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.estimators.phaseless.rounds import PhaselessState
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.pilots.verdicts.chance import FEW
from risnet.pilots.verdicts.misfit import judge
from risnet.solution import Solution
from risnet.solvers.composition.boundary import bind
from risnet.support.batching import choose
from risnet.support.limits import check_frames
from risnet.support.phasors import squared

RANDOM, FRESH = 0.65, 0.8  # the shares of the budget at which random patterns end, and solving afresh
LEAKAGE = 16.0  # over a reading's error: what a probe beside the answer adds to each link


class ProbingStrategy(Strategy):
    """Random patterns first, and then the current answer, so that each frame corrects the leakage that matters.

    Solving afresh explores. Near the end of the budget, short steps settle on one null.
    """

    def __init__(
        self, problem: ControlProblem, setup: RadioSetup, budget: int, drift: float, model: nn.Module | None
    ) -> None:
        super().__init__(problem, setup, budget, drift)
        self.model = None if model is None else bind(model, surface=problem.surface)
        # By then a frame adds little, and the record must not grow. A frame without phases says half as much.
        self.length = min(budget, (2 if setup.feedback == "gain" else 5) * setup.elements + 16)
        check_frames(self.length, setup.elements)
        self.random, self.fresh = (round(share * self.length) for share in (RANDOM, FRESH))

    def explores(self, state: ControllerState) -> bool:
        """Without phases, a frame under the answer itself says too little. So all are probes, if there is need."""
        if self.setup.feedback == "gain" or self.is_due_for_a_random_pattern(state):
            return super().explores(state)
        return state.count < self.length or self.drift > 0

    def probe(self, state: ControllerState) -> tuple[Tensor, Tensor | None]:
        """If the noise is unknown, the first pattern is measured a few times, since that shows it."""
        setup, repeats = self.setup, 0
        if setup.infers_noise and setup.feedback == "gain":
            repeats = min(math.ceil(8 / (setup.users * setup.senders)), self.length // 12)
        random = self.problem.random_pattern(max(state.count - repeats, 0), setup)
        if setup.feedback == "gain" or state.answer is None or self.is_due_for_a_random_pattern(state):
            return random
        return self._beside_the_answer(state, *random)

    def _beside_the_answer(
        self, state: ControllerState, v: Tensor, states: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The answer, with a few controls from a random pattern. At a null itself, a reading has no phase to go by."""
        assert state.answer is not None
        if isinstance(state.knowledge, Kalman):
            element_snr = state.knowledge.power
        else:
            known = state.known(PhaselessState)
            power = (squared(known.hops.links) + known.hops.variance).mean((1, 2))
            element_snr = power.unsqueeze(-1) / known.noise[:, 0]
        changed = self.problem.random_order(state.count, self.setup) < (LEAKAGE / 2 / element_snr).clamp(
            1, self.setup.elements / 4
        )
        if states is not None and state.answer.state is not None:
            states = torch.where(changed, states, state.answer.state)
        return torch.where(changed, v, state.answer.v), states

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        if state.count < self.random:
            return state
        fit = self.fit(state)
        posterior = fit.posterior
        if state.answer is None or state.count <= self.fresh:
            answer = self.solve(fit, caution=0.1)  # the next frame checks it, so it may trust the estimate
        else:
            variance = posterior.variance(state.answer.v).lerp(posterior.variance(), 0.02)
            answer = self.problem.step(fit.system(self.setup, variance), state.answer, 2, frame.arrived[:, 0])
        if state.count == self.length:  # the last frames may have shown a better local optimum
            other = self.solve(fit, caution=1.0, effort="balanced" if fit.calibration.direct.any() else "fast")
            values = [self.problem.value(fit.system(self.setup, posterior.variance(x.v)), x) for x in (other, answer)]
            answer = choose(values[0] > values[1], other, answer)
        return self.with_fit(replace(state, answer=answer), fit)

    def with_fit(self, state: ControllerState, fit: Fit) -> ControllerState:
        """The state that keeps what the fit has found, and after the last frame its verdict."""
        assert state.frames is not None
        verdict = judge(fit, state.frames, self.setup, self.drift, self.random) if state.count == self.length else None
        return replace(state, knowledge=fit.knowledge, calibration=fit.calibration, verdict=verdict)

    def best(self, state: ControllerState) -> Solution:
        """A few frames mislead a fit more than they inform it, unless they are gains that it can follow closely."""
        setup, surface = self.setup, self.problem.surface
        has_states = surface is not None and surface.state_count is not None
        can_follow = setup.feedback == "gain" and (not has_states or setup.shape_after(state.count) is not None)
        if state.frames is None or state.count > FEW or can_follow or setup.downlink:
            return super().best(state)
        frames, weights = state.frames, self.problem.weights
        gains = frames.measured * setup.deviation.unsqueeze(1).to(frames.measured.real)
        noise = None if setup.infers_noise else setup.noise
        best = frame_scores(gains, setup.power, noise, self.problem.objective, weights).argmax(1)
        return self.problem.as_measured(frames.patterns.take_along_dim(best.view(-1, 1, 1), 1)[:, 0])

    def conclude(self, state: ControllerState) -> Solution:
        return self.solve(self.fit(state), caution=1.0)

    def first_filter(self, state: ControllerState) -> Kalman:
        fit = self.fit(state)
        kalman = (
            Kalman.of(fit.posterior, self.dense)
            if self.setup.feedback == "gain"
            else fit.posterior.as_kalman(self.dense)
        )
        return replace(kalman, links=kalman.links * (fit.calibration.scale / self.scale(state)).view(-1, 1, 1))

    def fit(self, state: ControllerState) -> Fit:
        """An early estimate may have locked on to the wrong lines of sight, so it is sometimes made anew."""
        assert state.frames is not None
        left = self.fresh - state.count if self.setup.shape_after(min(state.count, self.random)) else -1
        if self.setup.feedback == "gain":
            estimator: Estimator = GainEstimator(self.setup, self.drift, self.random, rounds=60)
            anew = left >= 0 and left % 4 == 0
        else:
            estimator = PhaselessEstimator(self.setup, self.drift, self.random)
            anew = state.count in (self.fresh, self.length) and (self.setup.shape is None or state.count == self.fresh)
        return estimator.fit(state.frames, state.knowledge, state.calibration, anew)

    def solve(self, fit: Fit, caution: float, effort: str = "fast") -> Solution:
        """From nothing, with `caution` times the estimate's uncertainty counted as noise."""
        estimate = fit.system(self.setup, caution * self.problem.reflectance * fit.posterior.variance())
        if self.model is None:
            return self.problem.solve(estimate, effort)
        return self.model(estimate, weights=self.problem.weights)
