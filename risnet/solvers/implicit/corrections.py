"""Keep a long Newton step on the thin, curved set of good points.

The step plans for gains that change in a straight line. What they do beside that is a *surprise*. At a high SNR it is
far above the noise, and under a soft minimum it makes the rates uneven. A correction takes the surprise back.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from risnet.solvers.implicit.neighbourhood import Neighbourhood

NUDGE = 1e-5  # the length of the step whose differences give a straight line's slope
FOR_GAINS, FOR_RATES = 3, 2  # corrections


class Corrections:
    """Those of steps from one point. An objective of the user's own has none."""

    def __init__(self, around: Neighbourhood, point: Tensor) -> None:
        self.around, self.point = around, point
        self.of_gains = self.of_rates = None
        links, objective = around.links, around.objective
        if not objective.is_smooth:
            return
        with torch.enable_grad():
            self.step = around.no_step().requires_grad_()
            moved = around.moved(point, self.step)
            if links.users > 1 and not links.model.is_dual:
                gains = links.gains(moved)
                shares = objective.smooth(links, links.model.rates(gains.detach()), around.temperature)[1]
                self.of_gains = links.model.rate_slopes(gains, shares)
            if objective.is_fair:
                self.of_rates = objective.smooth(links, links.rates(moved), around.temperature)[1]

    def corrected(self, planned: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        """The step that does what the `planned` one was to do. `solve` turns a gradient into a step."""
        links, step, for_gains = self.around.links, planned, torch.zeros_like(planned)
        for _ in range(0 if self.of_gains is None else FOR_GAINS):
            for_gains = self._gradient_of_surprise(links.gains, self.of_gains, step)
            step = planned + solve(for_gains)
        for _ in range(0 if self.of_rates is None else FOR_RATES):
            if self.of_gains is not None:
                for_gains = self._gradient_of_surprise(links.gains, self.of_gains, step)
            step = planned + solve(for_gains + self._gradient_of_surprise(links.rates, self.of_rates, step))
        return step

    def _gradient_of_surprise(self, figures: Callable[[Tensor], Tensor], slopes: Tensor | None, step: Tensor) -> Tensor:
        """What the surprise in the `figures` adds to the gradient, given the objective's `slopes` in them."""
        assert slopes is not None
        share = NUDGE / step.norm(dim=-1, keepdim=True).clamp_min(NUDGE)
        there, ahead, behind = (figures(self.around.moved(self.point, x * step)) for x in (1, share, -share))
        foreseen = (ahead + behind) / 2 + (ahead - behind) / (2 * share.view(-1, *[1] * (there.ndim - 1)))
        return torch.autograd.grad(slopes, self.step, there - foreseen, retain_graph=True)[0].nan_to_num(0, 0, 0)
