"""A network and an objective of one's own, for a downlink."""

from typing import Any

import torch
from torch import nn

import risnet


def fairness(link: risnet.Downlink, v: torch.Tensor) -> torch.Tensor:
    """Proportional fairness: the sum of the logs of the rates. The link comes under the answer's precoder."""
    return (risnet.rates(link, v) + 1e-3).log().sum(-1)


class ElementNetwork(nn.Module):
    """One small network, which every element runs on its paths from the first antenna to the users."""

    def __init__(self, head: risnet.SurfaceHead, users: int) -> None:
        super().__init__()
        self.head, self.users = head, users
        self.net = nn.Sequential(nn.Linear(2 * users, 64), nn.SiLU(), nn.Linear(64, head.features))

    def settings(self) -> dict[str, Any]:
        return {"head": self.head, "users": self.users}

    def forward(self, link: risnet.Downlink) -> risnet.Solution:
        paths = (link.rx * link.tx[:, :1]).mT  # [B, N, K]
        paths = paths / paths.abs().mean(1, keepdim=True)
        return self.head(link, self.net(torch.view_as_real(paths).flatten(2)))
