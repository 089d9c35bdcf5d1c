"""Hold any scheme to a problem, so that it cannot score with a surface that does not exist."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from risnet.metrics import Answer, as_answer
from risnet.problem import PLAIN, Problem
from risnet.solution import Solution, SurfaceSolution, as_solution
from risnet.solvers.core.modules import AsItIs, call_module, run, with_precoder
from risnet.solvers.core.stage import Composite, Stage
from risnet.support.arrays import Array, broadcasts, per_user
from risnet.support.errors import warn
from risnet.support.grouping import Grouping, SharedAxes, checked_axes
from risnet.support.modes import traced
from risnet.systems.links import Links
from risnet.systems.system import System


class Held(Composite):
    """Run `stage`, which may be any module, and take the nearest answer that the `problem` allows. Gradients pass.

    It is called with one axis of samples, and then the shared axes. If it gives each of those channels a setting of its
    own, that of the middle one is kept for all, with a warning. The answer of a `SurfaceHead` for the same problem is
    checked, but keeps its own gradient. Projecting it again would drop the part that tells two states apart.
    """

    native = False

    def __init__(self, stage: nn.Module, problem: Problem) -> None:
        super().__init__()
        self.stage, self.own_problem = stage, problem

    def forward(
        self,
        channel: System,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        problem = (self.own_problem or PLAIN).with_weights(weights).with_whole_blocks()
        groups = problem.grouping(channel)
        answer = own = self._answer(channel, v, groups, weights, progress)
        if not broadcasts(answer.batch_shape, groups.settings):
            answer = own = _one_setting(answer.expand(channel.batch_shape), groups)
        answer = with_precoder(channel, answer, problem)
        held = AsItIs().solve_problem(problem, channel, answer, history)
        if isinstance(answer, SurfaceSolution) and _is_the_same(answer, held):
            held = replace(answer, history=held.history, status=held.status)  # with the gradient that it came with
        status = torch.where(held.status > 0, held.status, own.status)
        return replace(held, iterations=own.iterations.expand_as(status), status=status, predicted=own.predicted)

    def _answer(
        self, channel: System, v: Answer | None, groups: Grouping, weights: Array | None, progress: bool
    ) -> Solution:
        """The stage's own, in the channel's batch axes."""
        module = self.stage
        while len(getattr(module, "stages", ())) == 1 and isinstance(module, Composite):
            module = module.parts()[0]
        if isinstance(module, Stage):
            return module(channel, v, weights=weights, progress=progress)
        samples = channel.by_sample(groups)
        start = None if v is None else _as_solution(channel, v).by_sample(groups).v
        answer = _as_solution(samples, call_module(module, samples, start))
        if answer.batch_shape == samples.batch_shape[:1]:
            answer = answer.with_shared_axes(len(groups.axes))
        if not broadcasts(answer.batch_shape, samples.batch_shape):
            wanted = [groups.samples, *[1] * len(groups.axes), channel.elements]
            raise ValueError(f"v must have the shape {wanted}, got {list(answer.v.shape)}")
        return answer.by_sample(Grouping(samples.batch_shape, range(1, len(samples.batch_shape))))._map(groups.in_batch)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return run(self.stage, links, start, history)


class OnCentreChannel(Held):
    """The usual shortcut: set the surface for the channel in the middle of the shared `axes`, and keep it for all."""

    axes: list[int]

    def __init__(self, stage: Stage, axes: SharedAxes) -> None:
        Composite.__init__(self)
        self.stage, self.axes = stage, list(checked_axes(axes))

    @property
    def own_problem(self) -> Problem:  # type: ignore[override]
        return replace(getattr(self.stage, "own_problem", None) or PLAIN, shared=tuple(self.axes), csi_error=None)

    def _answer(
        self, channel: System, v: Answer | None, groups: Grouping, weights: Array | None, progress: bool
    ) -> Solution:
        if weights is not None:
            weights = per_user("weights", weights, channel.noise.shape, channel.device)[groups.middle]
        found: Solution = self.stage(
            channel[groups.middle] if groups.axes else channel, v, weights=weights, progress=progress
        )
        if found.amplifier_noise is not None:
            raise ValueError("an active surface that is set for one channel would exceed its budget on others")
        return replace(found, precoder=None)


def _as_solution(channel: System, answer: Any) -> Solution:
    return replace(as_solution(as_answer(channel, answer), channel.model), history=None)


def _is_the_same(answer: Solution, held: Solution) -> bool:
    """Up to rounding."""

    def agree(one: Tensor | None, other: Tensor | None) -> bool:
        if one is None or other is None or one.shape != other.shape or one.dtype != other.dtype:
            return one is other
        one, other = (part.detach().to(held.v.dtype).reshape(held.status.numel(), -1) for part in (one, other))
        return bool(((one - other).norm(dim=-1) <= 1e-4 * other.norm(dim=-1)).all())

    parts = ("v", "precoder", "state", "scattering", "transmission", "behind", "amplifier_noise")
    return held.status.numel() > 0 and not traced() and all(agree(getattr(answer, x), getattr(held, x)) for x in parts)


def _one_setting(answer: Solution, groups: Grouping) -> Solution:
    kept = replace(answer, precoder=None)[groups.middle]
    if (kept.v == answer.v).all():  # it has only repeated its setting
        return replace(kept, precoder=answer.precoder)
    warn("a scheme gives each channel its own setting, where they must share one; the middle one's is kept for all")
    return kept
