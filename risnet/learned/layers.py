"""Building blocks of the learned initializers."""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from risnet.support.modes import traced
from risnet.support.phasors import squared


class Linear(nn.Linear):
    """A linear layer that follows its input's dtype and device."""

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight.to(input), self.bias.to(input))


class Perceptron(nn.Module):
    """Linear layers of the given sizes with ReLUs between. With `zero_output`, it starts by giving zeros."""

    def __init__(self, *sizes: int, zero_output: bool = False) -> None:
        super().__init__()
        layers = [Linear(a, b) for a, b in pairwise(sizes)]
        if zero_output:
            nn.init.zeros_(layers[-1].weight)
            nn.init.zeros_(layers[-1].bias)
        self.layers = nn.ModuleList(layers)

    def forward(self, features: Tensor, context: Tensor | None = None) -> Tensor:
        """`context`, if given, is added to the first layer's output."""
        first, *others = self.layers
        hidden = first(features)
        if context is not None:
            hidden = hidden + context
        for layer in others:
            hidden = layer(hidden.relu_())
        return hidden


class GradientLimit:
    """Keeps each sample's gradient from growing as it flows back through the iterates of one run.

    Early steps pass forks between local optima, where the gradient grows by orders of magnitude and says
    nothing about how to do better. Unclipped, such samples drown all others, and training fails.
    """

    def __init__(self) -> None:
        self.watched = 0
        self.ceiling: Tensor | None = None

    def watch(self, iterates: Iterable[Tensor]) -> None:
        """Hold the gradient of each of the `iterates` (`[B, N]`) to twice the least norm that it has at a later one."""
        for iterate in iterates:
            if iterate.requires_grad and not traced():
                self.watched += 1
                iterate.register_hook(partial(self._clip, self.watched))

    def _clip(self, number: int, gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():  # a gradient that is differentiated again must be the true one
            return gradient
        norm = squared(gradient).sum(-1, keepdim=True).sqrt()
        if self.ceiling is None or number == self.watched:  # each backward pass begins at the last iterate
            self.ceiling = 2 * norm
        self.ceiling = torch.minimum(self.ceiling, 2 * norm)
        return gradient * (self.ceiling / (norm + 1e-30)).clamp(max=1)


def clip_gradient(x: Tensor, most: float = 2.0) -> Tensor:
    """x, whose gradient is held for each sample to `most` times the batch's median norm. See `GradientLimit`."""

    def clip(gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return gradient
        norm = torch.linalg.vector_norm(gradient, dim=tuple(range(1, gradient.ndim)), keepdim=True)
        return gradient * (most * norm.median() / (norm + 1e-30)).clamp(max=1)

    if x.requires_grad and not traced():
        x.register_hook(clip)
    return x
