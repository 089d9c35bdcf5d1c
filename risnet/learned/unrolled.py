"""Alternating projection as a differentiable layer."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from risnet.learned.layers import GradientLimit
from risnet.learned.soft_projection import SoftProjection
from risnet.metrics import NULLED_DB
from risnet.objectives.rates import SUM_RATE
from risnet.runner.loop import block, repeat
from risnet.solution import Solution, Status
from risnet.solvers.core.initializers import eigen_start
from risnet.solvers.core.stage import Stage
from risnet.solvers.nulling.projection_step import ProjectionState, SignalPush, StepSizes, projection_step
from risnet.solvers.nulling.signal_seeking import signal_starts
from risnet.support.batching import best_rows
from risnet.support.blocks import constant, is_readable
from risnet.support.checks import flag, number, whole
from risnet.support.phasors import straight_through
from risnet.support.precision import exact_products
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.nullspace import Nullspace
from risnet.systems.rates import max_isr_db_of

# Adam moves all parameters alike, and the knots of these four numbers have farther to go than a network's weights.
PACE = (4.0, 2.0, 8.0, 2.0)


class UnrolledAP(Stage):
    """A fixed number of AP steps, differentiable in the initial point and in the channel.

        target = v - step_size * excess(v) + momentum * (v - previous) + push * ascent(v)
        v      = target / |target|

    `excess` leads from the null space to v, and `ascent` is the gradient of the signals' logs, as in
    `SignalSeekingAP`. With the defaults the layer equals that many steps of `AlternatingProjection`.

    Without an initial point it begins at the eigenvector start, or with a push where `SignalSeekingAP` does, and treats
    that point as a constant. The status says whether the steps were enough for a null.

    Args:
        steps: how many AP steps to take.
        step_size: as in `AlternatingProjection`.
        momentum: as in `AlternatingProjection`.
        learnable: give each step its own trainable step size, momentum and push, starting from those values.
        backward_steps: differentiate only this many last steps, so that memory does not grow with depth.
            The gradient reaches the initial point as if the steps before had only turned each phase by a
            fixed angle. None differentiates all.
        checkpoint_every: keep activations only at every so many steps, and recompute the rest in the
            backward pass. The gradient is unchanged.
        push: toward stronger signals, in radians for a typical element. The early pushes choose the local optimum, so
            in training mode each sample's gradient is then clipped, as `GradientLimit` explains.
        knots: learn the numbers at this many even places, and interpolate between them. None learns every step's.
        regularization: above 0, the projection leaves the interference that costs less than it would take to cancel.
            That suits the sum rate, and gives no null. A learnable layer then also learns a `carry`: the share of the
            last step's |target| - 1 by which v is shortened before `excess` is taken, as in ADMM.
        starts: run so many initial points side by side, up to K, and keep the end with the highest sum rate. They share
            one factorization. They are the best of those from which `SignalSeekingAP` picks its own, and a v passed in
            takes the place of the first. The others count as constants, and only the winner passes a gradient back.

    >>> import risnet
    >>> channel = risnet.Scenario(users=3, elements=36).sample(4)
    >>> phase = torch.zeros(4, 36, requires_grad=True)
    >>> v = UnrolledAP(steps=8)(channel, torch.exp(1j * phase)).v
    >>> risnet.sum_rate(channel, v).mean().backward()
    >>> phase.grad.shape
    torch.Size([4, 36])
    """

    push, knots, regularization, starts = 0.0, None, 0.0, 1  # for a layer that was pickled without them

    def __init__(
        self,
        steps: int = 32,
        step_size: float = 1.0,
        momentum: float = 0.0,
        learnable: bool = False,
        backward_steps: int | None = None,
        checkpoint_every: int | None = None,
        push: float = 0.0,
        knots: int | None = None,
        regularization: float = 0.0,
        starts: int = 1,
    ) -> None:
        super().__init__()
        self.steps = whole("steps", steps)
        self.step_size = number("step_size", step_size, 0)
        self.momentum = number("momentum", momentum, 0, 1)
        self.backward_steps = None if backward_steps is None else whole("backward_steps", backward_steps, 1)
        self.checkpoint_every = None if checkpoint_every is None else whole("checkpoint_every", checkpoint_every, 1)
        self.learnable = flag("learnable", learnable)
        self.push = number("push", push, 0)
        self.knots = None if knots is None else whole("knots", knots, 1)
        self.regularization = number("regularization", regularization, 0)
        self.starts = whole("starts", starts, 1)
        shape = min(self.knots or steps, steps), 4 if regularization else 3 if push else 2
        self.adjustments = nn.Parameter(torch.zeros(shape)) if learnable and steps else None

    def settings(self) -> dict[str, Any]:
        """A layer that uses none of the last four arguments is stored without them, as it always was."""
        unused = {"push": 0.0, "knots": None, "regularization": 0.0, "starts": 1}.items()
        return {name: value for name, value in super().settings().items() if (name, value) not in unused}

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        exact = None if self.regularization else self._exact_nullspace(links)
        if start is None and not self.push:
            start = eigen_start(links)
        path = self._path(links, exact, start, history)
        solution = Solution.along(links, path, self.steps, history)
        with torch.no_grad():
            short = max_isr_db_of(links.gains(solution.v), links.unknown_share()) >= NULLED_DB
        return replace(solution, status=solution.status.masked_fill(short, Status.OUT_OF_ITERATIONS))

    @block
    def _path(self, links: Links, exact: Nullspace | None, start: Tensor | None, history: bool) -> list[Tensor]:
        """The steps go in stretches: one that autograd does not see, and then one for each checkpoint."""
        state = self._first_state(links, exact or self._soft_nullspace(links), start)
        start, schedule = state.v, self._schedule(state.v)
        skipped = max(0, self.steps - (self.backward_steps or self.steps))
        with torch.no_grad():
            *earlier, state = repeat(projection_step, state, schedule[:skipped], keep=history)
        path = [past.v for past in earlier]
        if skipped and start.requires_grad:
            turn = straight_through(start)
            state = replace(state, v=state.v * turn, previous=state.previous * turn)

        stride, limit = self.checkpoint_every or max(self.steps, 1), GradientLimit()
        is_limited = bool(self.push) and self.training and torch.is_grad_enabled()
        is_recomputed = self.checkpoint_every and torch.is_grad_enabled()
        run = partial(checkpoint, exact_products()(repeat), use_reentrant=False) if is_recomputed else repeat
        for first in range(skipped, self.steps, stride):
            states = run(projection_step, state, schedule[first : first + stride], history or is_limited)
            limit.watch(later.v for later in states[1:] if is_limited)
            path, state = path + [past.v for past in states[:-1] if history], states[-1]
        path.append(state.v)
        return path if self.starts == 1 else _path_to_the_best_end(links, path)

    def _first_state(self, links: Links, nullspace: Nullspace, v: Tensor | None) -> ProjectionState:
        """With several `starts`, its v is `[S, B, N]`."""
        signals = SignalPush.of(links, nullspace) if self.push or self.starts > 1 else None
        if v is None or self.starts > 1:
            assert signals is not None
            points = signal_starts(signals.rows.detach(), signals.direct.detach(), self.starts)
            points = points if v is None else torch.cat([v.unsqueeze(1), points[:, 1:]], 1)
            v = points.squeeze(1) if self.starts == 1 else points.transpose(0, 1)
        overshoot = torch.zeros_like(v.real) if self.regularization else None
        return ProjectionState(links, v, nullspace, v, signals if self.push else None, overshoot)

    def _soft_nullspace(self, links: Links) -> Nullspace:
        projection = SoftProjection(links)
        projection.weigh(self.regularization * links.users / links.elements / (links.weights + 1e-6))
        return projection.as_nullspace()

    def _exact_nullspace(self, links: Links) -> Nullspace:
        if torch.is_grad_enabled() and any(part.requires_grad for part in (links.direct, *vars(links.paths).values())):
            return links.nullspace.refined(*links.interfering())
        return links.nullspace

    def _schedule(self, like: Tensor) -> list[StepSizes]:
        """They are plain numbers where that is allowed and no gradient is needed, since those make cheaper steps."""
        if self.adjustments is None:
            return [StepSizes(self.step_size, self.momentum, self.push)] * self.steps
        changes = nn.functional.pad(self.adjustments.to(like.real), (0, 4 - self.adjustments.shape[1]))
        if self.knots is not None:
            by_step = nn.functional.interpolate(changes.T[None], self.steps, mode="linear", align_corners=True)
            changes = by_step[0].T * constant(PACE, changes)
        stretch, shift, boost, carry = changes.unbind(-1)
        columns = self.step_size * stretch.exp(), self.momentum + shift, self.push * boost.exp(), carry
        as_numbers = is_readable() and not changes.requires_grad
        return list(map(StepSizes, *(column.tolist() if as_numbers else column.unbind() for column in columns)))


def _path_to_the_best_end(links: Links, path: list[Tensor]) -> list[Tensor]:
    """Each sample's own path, `[B, N]` at every step, from the `path` of all its starts, `[S, B, N]`."""
    best = best_rows(torch.stack([SUM_RATE.score(links, end) for end in path[-1].detach()], 1)).flatten()
    return [points.transpose(0, 1).flatten(0, 1)[best] for points in path]
