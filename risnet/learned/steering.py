"""The two networks of `LearnedInit`: one shared by all pairs, one shared by all elements."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from risnet.learned.layers import Linear, Perceptron
from risnet.support.blocks import constant
from risnet.systems.links import Links
from risnet.systems.rates import powers

USER_MEMORY = 8
ELEMENT_MEMORY = 3
SCHEDULE_PACE = 4.0  # Adam moves all parameters alike, and the schedule has farther to go


class StepSettings(NamedTuple):
    """How to take one step. The first five are `[B, K]`, the others `[B, 1]`."""

    share: Tensor  # how much the pair matters
    push: Tensor  # how hard to raise its log signal power
    cancel: Tensor  # how much of the interference at its receiver to cancel
    regularization: Tensor  # how little that interference matters
    tolerated: Tensor  # the share of that interference which is there to stay
    stride: Tensor  # how much of the projected move to make
    momentum: Tensor  # how much of the last move to repeat
    carry: Tensor  # how much of the last `overshoot` to remember


# The settings' logs and logits before the network has its say: a quadratic curve from the first step to the
# last, through these control points. They come from a random search on generated channels.
HAND_SCHEDULE = [
    [0.0, -1.4, -0.2, -1.2, -1.1, 1.1, 0.1, -1.0],
    [0.0, -1.8, 0.2, 1.6, 1.0, 0.8, -4.1, 1.7],
    [0.0, -3.6, -0.8, 3.5, 2.8, 0.1, -2.4, 1.9],
]


class UserNetwork(nn.Module):
    """Reads each pair's signal and interference, and their means over the pairs, and gives the settings."""

    def __init__(self, steps: int, width: int) -> None:
        super().__init__()
        self.survey = Linear(7, width)
        self.net = Perceptron(2 * (4 + USER_MEMORY) + 1, width, width, 8 + USER_MEMORY, zero_output=True)
        self.clock = nn.Parameter(torch.zeros(steps, width))
        self.schedule = nn.Parameter(torch.zeros(steps, 8))

    def plan(self, links: Links, own: Tensor, cross: Tensor, weights: Tensor) -> list[tuple[Tensor, Tensor]]:
        """What each step knows in advance. `own` and `cross` are a receiver's powers under random phases."""
        own_direct, cross_direct = powers(links.direct)
        levels = [own, cross / links.users, own_direct / own, cross_direct / (cross + 1e-12), weights**4]
        crowding = 2 * links.users * (links.users - 1) / links.elements  # above 1, no null exists
        sizes = constant([min(crowding, 4.0), 2 / math.sqrt(links.users)], own).expand(*own.shape, 2)
        survey = self.survey(torch.cat([_level(torch.stack(levels, -1)), sizes], -1))

        time = torch.linspace(0, 1, len(self.clock), dtype=own.dtype, device=own.device).unsqueeze(-1)
        curve = torch.cat([(1 - time) ** 2, 2 * time * (1 - time), time**2], -1) @ constant(HAND_SCHEDULE, own)
        contexts = survey + self.clock.to(own)[:, None, None]
        return list(zip(contexts, curve + SCHEDULE_PACE * self.schedule.to(own), strict=True))

    def forward(
        self, plan: tuple[Tensor, Tensor], signal: Tensor, interference: Tensor, own: Tensor, memory: Tensor
    ) -> tuple[StepSettings, Tensor]:
        """The settings for one step, and the new memory, `[B, K, USER_MEMORY]`."""
        sinr = signal / (interference + 1)
        state = torch.cat([_level(torch.stack([signal, interference, sinr, signal / own], -1)), memory], -1)
        mean = state.mean(1, keepdim=True)
        behind = (sinr.amin(-1, keepdim=True) / sinr) ** 4  # 1 for the worst pair
        output = self.net(torch.cat([state - mean, mean.expand_as(state), behind.unsqueeze(-1)], -1), plan[0])

        raw = (output[..., :8] + plan[1]).clamp(-12, 8)
        share, push, cancel, regularization, tolerated = raw[..., :5].unbind(-1)
        stride, momentum, carry = raw[..., 5:].mean(1, keepdim=True).sigmoid().unbind(-1)
        share = (2 * share).clamp(max=4).exp()
        settings = StepSettings(
            share,
            push.exp(),
            2 * cancel.sigmoid(),
            regularization.exp(),
            tolerated.sigmoid(),
            3 * stride,
            momentum,
            carry,
        )
        return settings, (memory + output[..., 8:]).clamp(-4, 4)


class ElementNetwork(nn.Module):
    """Corrects each element's move. All that it reads and writes is in the element's own phase frame."""

    def __init__(self, steps: int, width: int) -> None:
        super().__init__()
        self.briefing = Linear(USER_MEMORY, width)
        self.clock = nn.Parameter(torch.zeros(steps, width))
        self.read = nn.Parameter(torch.randn(width, 7 + ELEMENT_MEMORY).div_(3))
        self.write = nn.Parameter(torch.zeros(2 + ELEMENT_MEMORY, width))

    def forward(
        self, step: int, moves: Tensor, overshoot: Tensor, memory: Tensor, users: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The correction, `[B, N]`, and the new memory, `[B, ELEMENT_MEMORY, N]`.

        `moves` is complex, `[B, 3, N]`; `users` is the pairs' memory. Elements lie along the last axis,
        where these thin products run fastest.
        """
        features = torch.cat([moves.real, moves.imag, overshoot.unsqueeze(1), memory], 1).clamp(-4, 4)
        context = self.briefing(users.mean(1)) + self.clock[step].to(overshoot)
        read, write = (
            weights.to(overshoot).expand(overshoot.shape[0], -1, -1) for weights in (self.read, 0.2 * self.write)
        )
        output = torch.bmm(write, torch.baddbmm(context.unsqueeze(-1), read, features).relu_())
        return torch.complex(output[:, 0], output[:, 1]), output[:, 2:].add(memory, alpha=0.75)


def _level(power: Tensor) -> Tensor:
    """A power ratio as a network input of order 1."""
    return ((power + 1e-4).log() / 4).clamp(max=5)
