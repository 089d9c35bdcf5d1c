"""A learned initializer: alternating projection whose every step is steered by two small networks."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risnet.learned.layers import GradientLimit
from risnet.learned.soft_projection import SoftProjection
from risnet.learned.steering import ELEMENT_MEMORY, USER_MEMORY, ElementNetwork, UserNetwork
from risnet.objectives.rates import SUM_RATE
from risnet.runner.loop import block, repeat
from risnet.solution import Solution
from risnet.solvers.composition.subsets import for_likely_subsets
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Stage
from risnet.solvers.nulling.signal_seeking import signal_start
from risnet.support.checks import whole
from risnet.support.phasors import project, squared
from risnet.support.products import Matrices
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.rates import powers


class _Setup(NamedTuple):
    """What all steps of one run share."""

    projection: SoftProjection
    toward_signals: Matrices  # [B, K, N]: the desired links, conjugated
    own: Tensor  # [B, K]: their power under random phases
    weights: Tensor  # [B, K], with a mean of 1
    plans: list[tuple[Tensor, Tensor]]  # as from `UserNetwork.plan`


class _State(NamedTuple):
    v: Tensor  # [B, N]
    previous: Tensor  # [B, N]: v one step earlier
    overshoot: Tensor  # [B, N]
    user_memory: Tensor  # [B, K, USER_MEMORY]
    element_memory: Tensor  # [B, ELEMENT_MEMORY, N]


class LearnedInit(Stage):
    """Signal-seeking alternating projection, with learned control of every step.

    A step pushes v toward stronger signals, projects it softly toward the null space, and scales it back to unit
    modulus. As ADMM does, it remembers how large that scaling was. One network, shared by all pairs, sets how hard to
    push for a pair and how strictly to protect it. So the model can give up a pair, or stop short of a null, where that
    pays. Another network, shared by all elements, corrects each element's move.

    One set of weights serves any K and N. The answer follows any reordering of pairs or elements, and any change of an
    element's phase reference. Untrained, the networks give zeros, and a hand-tuned schedule remains. In training mode
    each sample's gradient is clipped from step to step, as `GradientLimit` explains. In evaluation mode it is exact.

    Args:
        steps: how many steps to take.
        user_width: hidden units of the pairs' network.
        element_width: hidden units of the elements' network.
        refresh_every: steps between factorizations of the projection's weights.
        subsets: where the surface has too few elements for a null, run for so many likely subsets of the pairs, as
            `SubsetSearch` does, and keep the best answer. It suits the sum rate only. With 0, all pairs take part.
    """

    subsets = 0  # for a model that was pickled without it

    def __init__(
        self, steps: int = 24, user_width: int = 48, element_width: int = 24, refresh_every: int = 6, subsets: int = 0
    ) -> None:
        super().__init__()
        self.steps = whole("steps", steps, 1)
        self.user_width = whole("user_width", user_width, 1)
        self.element_width = whole("element_width", element_width, 1)
        self.refresh_every = whole("refresh_every", refresh_every, 1)
        self.subsets = whole("subsets", subsets)
        self.user_network = UserNetwork(steps, user_width)
        self.element_network = ElementNetwork(steps, element_width)

    def settings(self) -> dict[str, Any]:
        """A model without `subsets` is stored without that argument, so that earlier releases can read it too."""
        return {name: value for name, value in super().settings().items() if (name, value) != ("subsets", 0)}

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if self.subsets and not (links.has_room_for_a_null or links.pairs_are_chosen):
            return for_likely_subsets(Search(links, SUM_RATE, history, start), self.subsets, self).winner
        return Solution.along(links, self._path(links, start, history), self.steps, history)

    @block
    def _path(self, links: Links, start: Tensor | None, history: bool) -> list[Tensor]:
        weights = (links.weights + 1e-12) / (links.weights + 1e-12).mean(-1, keepdim=True)
        desired = links.desired().conj_physical()
        own = squared(desired).sum(-1) + 1e-12
        projection = _first_projection(links, weights)
        v = signal_start(*projection.surviving_links()) if start is None else start
        plans = self.user_network.plan(links, own, projection.strength.sum(-1), weights)

        element_memory = own.new_zeros(v.shape[0], ELEMENT_MEMORY, links.elements)
        user_memory = own.new_zeros(*own.shape, USER_MEMORY)
        first = _State(v, v, torch.zeros_like(element_memory[:, 0]), user_memory, element_memory)
        step = partial(self._step, _Setup(projection, Matrices.of(desired), own, weights, plans))
        is_limited = self.training and torch.is_grad_enabled()
        path = [state.v for state in repeat(step, first, range(len(plans)), keep=history or is_limited)]
        GradientLimit().watch(path[1:] if is_limited else [])
        return path

    def _step(self, setup: _Setup, state: _State, t: int) -> _State:
        """With the settings of `steering.StepSettings`:

        ascent = sum_k push_k importance_k * (the gradient of log signal_k)
        wanted = ascent - overshoot v + (a bias that the element network remembers)
        move   = wanted - (the least change that cancels the interference, old and new)
        target = (1 + overshoot + correction) v + stride move + momentum (v - previous)
        v      = target / |target|,    overshoot = carry (|target| - 1)
        """
        projection, toward_signals, own, weights, plans = setup
        links, (v, previous, overshoot, user_memory, element_memory) = projection.links, state
        gains = links.gains(v)
        signal, interference = powers(gains)
        signal = signal.add(own, alpha=0.05)  # keeps the push finite as a signal passes through zero
        settings, user_memory = self.user_network(plans[t], signal, interference, own, user_memory)
        spare = links.elements / links.users  # scales a log gain's gradient to about one radian an element
        importance = spare * weights * settings.share
        if t % self.refresh_every == min(2, self.refresh_every - 1):  # once the worst interference is gone
            projection.weigh(settings.regularization * (1 + settings.tolerated * interference) / (importance + 1e-6))

        slopes = gains.diagonal(dim1=-2, dim2=-1) * (settings.push * importance / signal)
        ascent = toward_signals.weighted_by(slopes)
        radial_bias, tangential_bias = element_memory[:, 0], element_memory[:, 1]
        wanted = ascent + v * torch.complex(radial_bias - overshoot, tangential_bias)
        leakage = links.paths.reflect(wanted) + settings.cancel.unsqueeze(-1) * gains
        move = wanted - projection.excess(leakage)

        # In each element's own frame, v is 1.
        framed = torch.stack([move, v - previous, ascent], 1) * v.conj().unsqueeze(1)
        framed_move, framed_last_move = framed[:, 0], framed[:, 1]
        correction, element_memory = self.element_network(t, framed, overshoot, element_memory, user_memory)
        target = v * (
            correction + (1 + overshoot) + settings.stride * framed_move + settings.momentum * framed_last_move
        )
        moved = project(target)
        return _State(moved, v, settings.carry * ((target * moved.conj()).real - 1), user_memory, element_memory)


@block
def strong_signals(links: Links) -> Tensor:
    """The point at which a `LearnedInit` starts by itself, for equal weights."""
    return signal_start(*_first_projection(links, torch.ones_like(links.weights)).surviving_links())


def _first_projection(links: Links, weights: Tensor) -> SoftProjection:
    projection = SoftProjection(links)
    projection.weigh(1 / (links.elements / links.users * weights + 1e-6))
    return projection
