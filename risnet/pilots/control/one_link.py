"""The controller's strategy for the power of a single link."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from risnet.pilots.control.probing import ProbingStrategy
from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.control.strategies import ControllerState
from risnet.pilots.control.tracking import follow_frame
from risnet.pilots.estimators.fit import Fit
from risnet.pilots.estimators.from_powers import PhaselessEstimator
from risnet.pilots.estimators.kalman import Kalman
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.pilots.verdicts.chance import FEW
from risnet.solution import Solution, Status
from risnet.support.phasors import phasor, project, squared
from risnet.support.randomness import keyed, uniform
from risnet.systems.system import System

FIRST_FIT = 16  # frames
FITS_A_DOUBLING = 8  # so that a frame's share of the fitting stays small
FRAMES_A_SIDE = 8  # see `for_the_waves`
SPARSE_FITS = 3  # times those frames: from then on, the fits become ever rarer
LAST_FIT_ANEW = 4  # times those frames: a longer run has settled, and its last fit needs no fresh start
BOLDNESS = 0.6  # how far a probe goes from the best pattern, in deviations of an element's estimate
SPREAD = (
    5.0  # times the links' power: added to their variance unless a step is a flip, since a small turn shows nothing
)
TURN = 0.3  # the most radians by which a probe aims beside the best phase


class OneLinkStrategy(ProbingStrategy):
    """Probe near the best pattern, in the direction that the frames so far say the least about.

    There the signal is strong and its phase is nearly known, so a power says about as much as a gain's real part. A
    Kalman filter takes in each frame, and every few frames all of them are fitted again.
    """

    def __init__(
        self, problem: ControlProblem, setup: RadioSetup, budget: int, drift: float, model: nn.Module | None
    ) -> None:
        super().__init__(problem, setup, budget, drift, model)
        self.length = min(budget, 2 * setup.elements + self.for_the_waves)
        self.random = min(
            FIRST_FIT if setup.shape is None else max(FIRST_FIT, min(40, round(0.8 * budget))), self.length
        )

    @property
    def for_the_waves(self) -> int:
        """The frames that settle the plane waves. They grow with the array's side, as its beams narrow."""
        return round(FRAMES_A_SIDE * math.sqrt(self.setup.elements))

    def explores(self, state: ControllerState) -> bool:
        """Under drift, every fourth frame is a probe: the best pattern's power alone cannot show which way to go."""
        return state.count < self.budget or (self.drift > 0 and state.count % 4 == 3)

    def probe(self, state: ControllerState) -> tuple[Tensor, Tensor | None]:
        kalman = state.knowledge if isinstance(state.knowledge, Kalman) else state.kalman
        if kalman is None:
            return self.problem.random_pattern(state.count, self.setup)
        (links, direct), rng = (x[:, 0] for x in kalman.estimate()), keyed(self.problem.seed, state.count)
        draws = uniform((7, self.setup.elements), rng).to(links.real)
        aim = links.conj() * self.problem.best_heading(links, direct) * phasor(TURN * (2 * draws[0, 0] - 1))

        # A strong direct link is a phase reference by itself, so then the probes may roam more widely.
        variance = kalman.covariance.diagonal()[:, :-1].clamp_min(1e-30)
        reference = squared(direct) / (squared(direct) + (squared(links) + variance).sum(-1))
        surface = self.problem.surface
        floor = 0 if surface is not None and surface.state_count == 2 else SPREAD
        size = (
            BOLDNESS
            * (variance + floor * squared(links)).mean(-1, keepdim=True).sqrt()
            * (1 + 4 * reference.unsqueeze(-1) ** 2)
        )

        def unknown_part(v: Tensor) -> Tensor:
            return kalman.covariance.times(torch.nn.functional.pad(v, (0, 1)).unsqueeze(-1))[:, :-1, 0]

        def pattern(direction: Tensor) -> Tensor:
            return self.problem.nearest_phasors(
                aim + size * direction * squared(direction).mean(-1, True).clamp_min(1e-30).rsqrt()
            )

        v = pattern(unknown_part(self.problem.nearest_phasors(phasor(2 * math.pi * draws[1]).expand_as(links))))
        for draw in draws[2:]:  # raise the variance of the gain, with a random part of the elements at a time
            v = torch.where(draw < 0.4, pattern(unknown_part(v) - 0.8 * variance * v), v)
        return self.problem.realize(v)

    def acquire(self, state: ControllerState, frame: Frames) -> ControllerState:
        if state.count < self.random:
            return state
        sparse_from = SPARSE_FITS * self.for_the_waves
        every = 2 ** max(0, round(math.log2(state.count / FITS_A_DOUBLING * max(1, state.count / sparse_from))))
        if state.kalman is not None and state.count % every and state.count not in (self.for_the_waves, self.length):
            usual = torch.full_like(self.scale(state), 2.0)
            kalman = follow_frame(state.kalman, usual, frame.over(self.scale(state)), self.setup, self.drift)[0]
            return replace(state, kalman=kalman)
        fit = self.fit(state)
        state = self.with_fit(replace(state, kalman=fit.posterior.as_kalman(self.dense)), fit)
        return replace(state, answer=self.best(state)) if state.count == self.length <= FEW else state

    def fit(self, state: ControllerState) -> Fit:
        assert state.frames is not None
        is_last_and_short = state.count == self.length <= LAST_FIT_ANEW * self.for_the_waves
        anew = is_last_and_short or (self.setup.shape is not None and state.count == self.for_the_waves)
        rounds = 16 if anew else 3
        estimator = PhaselessEstimator(self.setup, self.drift, self.random, rounds, rounds)
        return estimator.fit(state.frames, state.knowledge, anew=anew)

    def first_filter(self, state: ControllerState) -> Kalman:
        assert state.kalman is not None
        return state.kalman

    def conclude(self, state: ControllerState) -> Solution:
        if state.kalman is None:
            return super().conclude(state)
        return self._best_for(state, state.kalman)

    def follow(self, state: ControllerState, variance: Tensor, arrived: Tensor, explored: bool) -> Solution:
        assert state.answer is not None
        return self._best_for(state, state.known(Kalman)) if self.drift or state.count <= self.budget else state.answer

    def _best_for(self, state: ControllerState, kalman: Kalman) -> Solution:
        def estimate() -> System:
            return self.tracked_system(state, kalman, torch.zeros_like(kalman.power))

        if self.model is not None:
            return self.model(estimate())
        (links, direct), surface = (x[:, 0] for x in kalman.estimate()), self.problem.surface
        if surface is not None and surface.state_count:
            return self.problem.solve(estimate(), "fast")  # exactly
        aimed = project(links.conj() * self.problem.best_heading(links, direct))
        start = self.problem.as_solution(*self.problem.realize(aimed))
        if surface is None or (surface.groups is None and not surface.lossy):
            return start  # lossless elements that are set one by one need no search
        return self.problem.step(estimate(), start, 2, start.status == Status.CONVERGED)
