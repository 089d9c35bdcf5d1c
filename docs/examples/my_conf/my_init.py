"""An initializer of your own: any module that is called as `module(channel, v)`."""

import torch
from torch import nn

import risnet


class MyInit(nn.Module):
    """Starts from a mix of the pairs' matched phases, weighted by a learned function of their strength."""

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.width = width
        self.net = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1), nn.Softplus())

    def settings(self) -> dict[str, int]:
        """The constructor's arguments, which go into checkpoints."""
        return {"width": self.width}

    def forward(self, channel: risnet.Channel, v: torch.Tensor | None = None) -> torch.Tensor:
        desired = channel.cascaded.diagonal(dim1=-3, dim2=-2).mT  # [..., K, N]
        strength = desired.abs().mean(-1, keepdim=True).log()
        share = self.net(strength - strength.mean(-2, keepdim=True))
        return (share * desired.sgn().conj()).sum(-2)  # risnet scales it to unit modulus
