"""Alternating projection as a differentiable layer."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from risnet.channels.links import Links
from risnet.checks import flag, number, whole
from risnet.cores import fit_threads
from risnet.metrics import NULLED_DB, max_isr_db_of
from risnet.solvers.initializers import eigen_start
from risnet.solvers.nulling.alternating_projection import projection_step
from risnet.solvers.solution import History, Solution, Status
from risnet.solvers.stage import Stage
from risnet.torus import carrier


class UnrolledAP(Stage):
    """A fixed number of AP steps, differentiable in the start point and in the channel.

    With the defaults it equals that many steps of `AlternatingProjection`. Without a start point it
    begins at the eigenvector start, which it treats as a constant. The status says whether the steps
    were enough for a null.

    Args:
        steps: how many AP steps to take.
        step_size: as in `AlternatingProjection`.
        momentum: as in `AlternatingProjection`.
        learnable: give each step its own trainable step size and momentum, starting from those values.
        backward_steps: differentiate only this many last steps, so that memory does not grow with depth.
            The gradient reaches the start point as if the steps before had only turned each phase by a
            fixed angle. None differentiates all.
        checkpoint_every: keep activations only at every so many steps, and recompute the rest in the
            backward pass. The gradient is unchanged.

    >>> import risnet
    >>> channel = risnet.Scenario(users=3, elements=36).sample(4)
    >>> phase = torch.zeros(4, 36, requires_grad=True)
    >>> v = UnrolledAP(steps=8)(channel, torch.exp(1j * phase)).v
    >>> risnet.sum_rate(channel, v).mean().backward()
    >>> phase.grad.shape
    torch.Size([4, 36])
    """

    def __init__(
        self,
        steps: int = 32,
        step_size: float = 1.0,
        momentum: float = 0.0,
        learnable: bool = False,
        backward_steps: int | None = None,
        checkpoint_every: int | None = None,
    ) -> None:
        super().__init__()
        self.steps = whole("steps", steps)
        self.step_size = number("step_size", step_size, 0)
        self.momentum = number("momentum", momentum, 0, 1)
        self.backward_steps = None if backward_steps is None else whole("backward_steps", backward_steps, 1)
        self.checkpoint_every = None if checkpoint_every is None else whole("checkpoint_every", checkpoint_every, 1)
        self.learnable = flag("learnable", learnable)
        self.adjustments = nn.Parameter(torch.zeros(steps, 2)) if learnable and steps else None

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        start = eigen_start(links) if v is None else v
        nullspace = links.nullspace
        if torch.is_grad_enabled() and links.requires_grad:
            nullspace = nullspace.refined(*links.interfering())
        path = {0: start.detach()}

        def advance(v: Tensor, previous: Tensor, first: int, last: int) -> tuple[Tensor, Tensor]:
            for t in range(first, last):
                fit_threads()
                v, previous = projection_step(nullspace, v, previous, *self._constants(t, v)), v
                if history:
                    path[t + 1] = v.detach()
            return v, previous

        skipped = max(0, self.steps - (self.backward_steps or self.steps))
        with torch.no_grad():
            v, previous = advance(start, start, 0, skipped)
        if skipped and start.requires_grad:
            v, previous = v * carrier(start), previous * carrier(start)
        stride = self.checkpoint_every or max(self.steps, 1)
        for first in range(skipped, self.steps, stride):
            block = (v, previous, first, min(first + stride, self.steps))
            recompute = self.checkpoint_every and torch.is_grad_enabled()
            v, previous = checkpoint(advance, *block, use_reentrant=False) if recompute else advance(*block)

        solution = Solution.of(v, self.steps, History.along(links, list(path.values())) if history else None)
        with torch.no_grad():
            short = max_isr_db_of(links.gains(v)) >= NULLED_DB
        return replace(solution, status=solution.status.masked_fill(short, Status.OUT_OF_ITERATIONS))

    def _constants(self, step: int, like: Tensor) -> tuple[Tensor | float, Tensor | float]:
        if self.adjustments is None:
            return self.step_size, self.momentum
        stretch, shift = self.adjustments[step].to(like.real)
        return self.step_size * stretch.exp(), self.momentum + shift
