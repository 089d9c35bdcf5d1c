"""How a controller spends its frames. A strategy holds settings only; all that changes is in its `Progress`."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from risnet.batching import choose, map_tensors, take
from risnet.channels.limits import check_frames
from risnet.channels.system import System
from risnet.pilots.bilinear import Belief, first_belief, refine
from risnet.pilots.frames import Setup
from risnet.pilots.job import Job
from risnet.pilots.kalman import Kalman, fits_densely
from risnet.pilots.linear import Frames, Posterior, Regression
from risnet.pilots.policy import Memory, PilotPolicy
from risnet.solvers.on_surface import held_to
from risnet.solvers.pipeline import Pipeline, as_stage
from risnet.solvers.solution import Reflection, Solution, Status
from risnet.torus import squared

RANDOM, FRESH = 0.65, 0.8  # the shares of the budget at which random patterns end, and solving afresh
ROUNDS = 6  # of the estimator, a frame


@dataclass(frozen=True)
class Progress:
    """All that a controller has learned of samples that have had equally many frames."""

    count: int = 0  # the frames so far; before tracking begins, lost ones do not count
    frames: Frames | None = None  # until tracking begins
    knowledge: Belief | Memory | Kalman | None = None
    answer: Solution | None = None  # if the next pattern is the best answer so far


@dataclass(frozen=True)
class Pattern:
    v: Tensor  # [B, N]
    state: Tensor | None  # [B, N], where the surface has a finite set of them


class Strategy:
    """Acquire the channel for `length` frames, then track it: a Kalman update and one step a frame."""

    def __init__(self, job: Job, setup: Setup, budget: int, drift: float) -> None:
        self.job, self.setup, self.budget, self.drift = job, setup, budget, drift
        self.length, self.random = budget, 0  # the frames before tracking, and the random ones among them
        self.dense = fits_densely(len(setup.noise), setup.elements, setup.dtype)

    def for_samples(self, samples: Tensor) -> Self:
        """The same strategy for some samples of the batch, in rising order."""
        if len(samples) == len(self.setup.noise):
            return self
        part, job = copy.copy(self), self.job
        part.job = Job(job.objective, take(job.weights, samples), job.surface, job.seed)
        part.setup = take(self.setup, samples)
        return part

    def pattern(self, progress: Progress) -> Pattern:
        """What the next frame is measured under."""
        if progress.answer is not None:
            return Pattern(progress.answer.v, progress.answer.state)
        return Pattern(*self.probe(progress))

    def observe(self, progress: Progress, frame: Frames) -> Progress:
        """The progress after one more frame."""
        knowledge = progress.knowledge
        if progress.count < self.length:
            frames = frame if progress.frames is None else progress.frames.then(frame)
            return self.acquire(replace(progress, count=progress.count + 1, frames=frames), frame)
        start = self._best(progress)
        kalman = knowledge if isinstance(knowledge, Kalman) else Kalman.of(self.posterior(progress), self.dense)
        kalman, variance = kalman.after(frame, self.drift)
        if frame.arrived.any():
            estimate = self.setup.system(*kalman.estimate(), variance.expand_as(kalman.links[..., 0]))
            start = self.job.step(estimate, start, 1, frame.arrived[:, 0])
        return Progress(progress.count + 1, None, kalman, start)

    def solution(self, progress: Progress) -> Solution:
        """The best answer so far. Its status is `CONVERGED` only once the budget of frames is spent."""
        if progress.count == 0:
            return self._uninformed()
        best = self._best(progress)
        early = (best.status == Status.CONVERGED) & (progress.count < min(self.budget, self.length))
        return replace(best, status=best.status.masked_fill(early, Status.OUT_OF_ITERATIONS))

    def _uninformed(self) -> Solution:
        """The first pattern, with a downlink's power spread evenly."""
        (v, state), setup = self.probe(Progress()), self.setup
        even = (setup.power / (setup.senders * setup.users)).sqrt().unsqueeze(-1).expand(-1, -1, setup.users)
        status = torch.full((len(v),), Status.STALLED, device=v.device)
        kind = Solution if self.job.surface is None else Reflection
        return kind(v, torch.zeros_like(status), status, precoder=even.to(v) if setup.downlink else None, state=state)

    def _best(self, progress: Progress) -> Solution:
        return self.conclude(progress) if progress.answer is None else progress.answer

    def regression(self, progress: Progress) -> Regression:
        """The frames so far, with the older ones trusted less under drift."""
        assert progress.frames is not None
        frames, direct = progress.frames, self.setup.direct
        first = map_tensors(lambda x: x[:, : max(self.random, 3)], frames)
        power = Regression.of(first, direct).power()
        wander = 2 * self.drift * power.mean((1, 2)) if self.drift else None
        return replace(Regression.of(frames, direct, wander), known_power=power)

    def probe(self, progress: Progress) -> tuple[Tensor, Tensor | None]:
        """The next pattern, while there is no answer to try."""
        raise NotImplementedError

    def acquire(self, progress: Progress, frame: Frames) -> Progress:
        """Learn from the last of `progress.frames`, which is `frame`."""
        raise NotImplementedError

    def conclude(self, progress: Progress) -> Solution:
        """An answer, if the loop were to end here."""
        raise NotImplementedError

    def posterior(self, progress: Progress) -> Posterior:
        """What tracking starts from."""
        raise NotImplementedError


class Probing(Strategy):
    """Random patterns first, and then the current answer, so that each frame corrects the leakage that matters.

    Solving afresh explores. Near the end of the budget, short steps settle on one null.
    """

    def __init__(self, job: Job, setup: Setup, budget: int, drift: float, model: nn.Module | None) -> None:
        super().__init__(job, setup, budget, drift)
        self.model = None if model is None else held_to(Pipeline(as_stage(model)), job.surface)
        self.length = min(budget, 2 * setup.elements + 16)  # by then a frame adds little, and the record must not grow
        check_frames(self.length, setup.elements)
        self.random, self.fresh = (round(share * self.length) for share in (RANDOM, FRESH))

    def probe(self, progress: Progress) -> tuple[Tensor, Tensor | None]:
        return self.job.random_pattern(progress.count, self.setup)

    def acquire(self, progress: Progress, frame: Frames) -> Progress:
        if progress.count < self.random:
            return progress
        belief, posterior = self._believe(progress)
        if progress.answer is None or progress.count <= self.fresh:
            answer = self._afresh(posterior, caution=0.1)  # bold, since the next frame checks it
        else:
            variance = posterior.variance(progress.answer.v).lerp(posterior.variance(), 0.02)
            answer = self.job.step(self._estimate(posterior, variance), progress.answer, 2, frame.arrived[:, 0])
        if progress.count == self.length:  # the last frames may have shown a better hill
            other = self._afresh(posterior, caution=1.0)
            values = [self.job.value(self._estimate(posterior, posterior.variance(x.v)), x) for x in (other, answer)]
            answer = choose(values[0] > values[1], other, answer)
        return replace(progress, knowledge=belief, answer=answer)

    def conclude(self, progress: Progress) -> Solution:
        return self._afresh(self._believe(progress)[1], caution=1.0)

    def posterior(self, progress: Progress) -> Posterior:
        return self._believe(progress)[1]

    def _believe(self, progress: Progress) -> tuple[Belief, Posterior]:
        frames, belief = self.regression(progress), progress.knowledge
        shape = self.setup.shape_after(min(progress.count, self.random))
        # An early belief may have locked on to the wrong lines of sight, so there are some new starts.
        anew = shape is not None and progress.count <= self.fresh and (self.fresh - progress.count) % 4 == 0
        if isinstance(belief, Belief) and belief.links.any() and not anew:
            belief = refine(belief, frames, shape, ROUNDS)
        else:
            belief = refine(first_belief(frames, self.setup.users, shape), frames, shape, 10 * ROUNDS)
        return belief, frames.posterior(belief.links, belief.variance)

    def _estimate(self, posterior: Posterior, variance: Tensor) -> System:
        return self.setup.system(posterior.links, posterior.direct, variance)

    def _afresh(self, posterior: Posterior, caution: float) -> Solution:
        estimate = self._estimate(posterior, caution * self.job.reflectance * posterior.variance())
        if self.model is None:
            return self.job.solve(estimate, "fast")
        return self.model(estimate, weights=self.job.weights)


class Learned(Strategy):
    """A `PilotPolicy` picks the patterns. Past the budget it plans a frame at a time, as far as its horizon."""

    def __init__(self, job: Job, setup: Setup, budget: int, drift: float, policy: PilotPolicy) -> None:
        super().__init__(job, setup, budget, drift)
        policy.check(setup, budget)
        self.policy, self.length = policy, policy.horizon

    def _memory(self, progress: Progress) -> Memory:
        return progress.knowledge if isinstance(progress.knowledge, Memory) else self.policy.begin(self.setup)

    def probe(self, progress: Progress) -> tuple[Tensor, Tensor | None]:
        budget = max(self.budget, progress.count + 1)
        return self.job.realize(self.policy.pattern(self._memory(progress), self.setup, budget))

    def acquire(self, progress: Progress, frame: Frames) -> Progress:
        parts = frame.patterns[:, 0], frame.measured[:, 0], frame.arrived[:, 0]
        return replace(progress, knowledge=self.policy.observe(self._memory(progress), *parts))

    def conclude(self, progress: Progress) -> Solution:
        job, estimate = self.job, self.policy.estimate(self._memory(progress), self.setup)
        if self.policy.training or (job.objective == "sum_rate" and job.surface is None):
            return held_to(Pipeline(self.policy.layer), job.surface)(estimate, weights=job.weights)
        return job.solve(estimate, "balanced")

    def posterior(self, progress: Progress) -> Posterior:
        estimate = self.policy.estimate(self._memory(progress), self.setup)
        links = (estimate.cascaded / self.setup.deviation.unsqueeze(-1)).flatten(1, 2).to(self.setup.dtype)
        return self.regression(progress).posterior(links, 0.2 * squared(links).mean(-1, keepdim=True) + 1e-12)
