"""The strategy of a controller that has a trained policy."""

from dataclasses import replace

import torch
from torch import Tensor

from risnet.pilots.control.one_link import OneLinkStrategy
from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.control.strategies import ControllerState, Strategy
from risnet.pilots.estimators.calibration import Calibration
from risnet.pilots.estimators.coherent import GainEstimator
from risnet.pilots.estimators.kalman import Kalman
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.policies.policy import PilotPolicy, PolicyState
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.solution import Solution, SurfaceSolution
from risnet.solvers.composition.boundary import bind
from risnet.support.phasors import squared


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
        if state.count >= self.length:
            return super().probe(state)
        budget = max(self.budget, state.count + 1)
        return self.problem.realize(self.policy.pattern(self._policy_state(state), self.setup, budget))

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        parts = frame.patterns[:, 0], frame.measured[:, 0], frame.arrived[:, 0]
        return replace(state, knowledge=self.policy.observe(self._policy_state(state), *parts))

    def conclude(self, state: ControllerState) -> Solution:
        problem, estimate = self.problem, self.policy.estimate(self._policy_state(state), self.setup)
        if self.policy.training or (problem.objective == "sum_rate" and problem.surface is None):
            return bind(self.policy.layer, surface=problem.surface)(estimate, weights=problem.weights)
        return problem.solve(estimate, "balanced")

    def first_filter(self, state: ControllerState) -> Kalman:
        assert state.frames is not None
        setup = replace(self.setup, direct=self.setup.direct is not False)
        estimate = self.policy.estimate(self._policy_state(state), setup)
        links = (estimate.cascaded / setup.deviation.unsqueeze(-1)).flatten(1, 2).to(setup.dtype)
        return self._filter_around(links, state.frames, setup)

    def _filter_around(self, links: Tensor, frames: Frames, setup: RadioSetup) -> Kalman:
        regression = GainEstimator(setup, self.drift, 3).regression(frames, Calibration.first(frames, setup))
        return Kalman.of(regression.posterior(links, 0.2 * squared(links).mean(-1, keepdim=True) + 1e-12), self.dense)


class BeamPolicyStrategy(PolicyStrategy):
    """The same for a policy of one link, which needs nothing but the frames themselves.

    Its plain networks know only their own patterns. Before and after such a budget's end, the search reads the frames.
    """

    def _frames(self, state: ControllerState) -> tuple[Tensor, Tensor]:
        if state.frames is not None:
            return state.frames.patterns, state.frames.measured.flatten(1)
        none = self.setup.noise.new_zeros(len(self.setup.noise), 0, self.setup.elements, dtype=self.setup.dtype)
        return none, none[..., 0]

    def probe(self, state: ControllerState) -> tuple[Tensor, Tensor | None]:
        if state.count >= self.length:
            return Strategy.probe(self, state)
        if state.count < self.budget <= self.policy.few.budgets:
            return self.problem.realize(self.policy.few(self._frames(state)[1], self.budget))
        budget, direct = max(self.budget, state.count + 1), self.setup.direct is not False
        return self.problem.realize(self.policy.beams.pattern(*self._frames(state), budget, direct))

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        return state

    def conclude(self, state: ControllerState) -> Solution:
        if state.count == self.budget <= self.policy.few.budgets:
            beam = self.policy.few(self._frames(state)[1], self.budget)
        else:
            beam = self.policy.beams.beam(*self._frames(state), self.setup.direct is not False)
        if (
            self.setup.direct is False and self.problem.surface is not None
        ):  # the common phase is free, and some suit a real surface better
            beam = beam * self.problem.best_heading(beam.detach().conj(), torch.zeros_like(beam[:, 0]))
        return self.problem.as_solution(*self.problem.realize(beam))

    def first_filter(self, state: ControllerState) -> Kalman:
        """The beam's own link, at the strength that fits the frames, is the prior."""
        assert state.frames is not None
        setup, (patterns, heard) = replace(self.setup, direct=self.setup.direct is not False), self._frames(state)
        link = self.policy.beams.beam(patterns, heard, bool(setup.direct)).conj().unsqueeze(1)
        seen = (patterns @ link.mT).squeeze(-1)
        link = link * ((seen.conj() * heard).sum(-1) / (squared(seen).sum(-1) + 1e-12)).view(-1, 1, 1)
        return self._filter_around(link, state.frames, setup)


class PowerPolicyStrategy(OneLinkStrategy):
    """The same for a policy that reads one link's power. At its horizon, the plain strategy takes over its frames."""

    def __init__(
        self, problem: ControlProblem, setup: RadioSetup, budget: int, drift: float, policy: PilotPolicy
    ) -> None:
        policy.check(setup, budget)
        super().__init__(problem, replace(setup, shape=policy.elements), budget, drift, None)
        self.search, self.length, self.random = policy.powers, policy.horizon, min(8, policy.horizon)

    def _like(self) -> Tensor:
        return self.setup.noise.new_zeros(len(self.setup.noise), self.setup.elements, dtype=self.setup.dtype)

    def _sums(self, state: ControllerState) -> Tensor:
        return self.search.begin(self._like()) if state.knowledge is None else state.known(Tensor)

    def probe(self, state: ControllerState) -> tuple[Tensor, Tensor | None]:
        if state.count >= self.length:
            return super().probe(state)
        left = max(self.budget - state.count, 1)
        return self.problem.realize(self.search.pattern(self._sums(state), state.count, left, self._like()))

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        assert state.frames is not None
        reading = frame.measured.flatten().abs() / state.frames.measured[:, 0].flatten().abs().detach()  # any unit
        state = replace(state, knowledge=self.search.observe(self._sums(state), frame.patterns[:, 0], reading))
        if state.count < self.length or self.search.training:
            return state
        fit = self.fit(replace(state, knowledge=None))
        return replace(self.with_fit(state, fit), knowledge=state.knowledge, kalman=fit.posterior.as_kalman(self.dense))

    def best(self, state: ControllerState) -> Solution:
        """It knows the site, and so makes good use of even a few readings."""
        return Strategy.best(self, state)

    def conclude(self, state: ControllerState) -> Solution:
        if self.search.training and torch.is_grad_enabled():
            soft = self.search.soft_beam(self._sums(state), self._like())
            return SurfaceSolution(**vars(Solution.of(soft)))
        beam = self.search.beam(self._sums(state), self._like())
        heading = self.problem.best_heading(beam.conj(), torch.zeros_like(beam[:, 0]))
        v, element_states = self.problem.realize(beam * heading)
        return self.problem.as_solution(v, element_states)


def strategy_for(policy: PilotPolicy) -> type[PolicyStrategy] | type[PowerPolicyStrategy]:
    """The one that runs that kind of policy."""
    if policy.feedback != "gain":
        return PowerPolicyStrategy
    return BeamPolicyStrategy if policy.one_link else PolicyStrategy
