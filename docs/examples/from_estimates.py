"""UnrolledAP inside a pipeline of your own: a small network learns what to trust in noisy channel estimates.

Each hop is estimated with an error as strong as a tenth of the hop. The network refines the estimates, the
layer works on the refined channel, and the loss is the sum rate on the true one. So the gradient passes
through the layer's channel argument as well as its start point.
"""

import torch
from torch import nn

import risnet

SIDE = 6
scenario = risnet.Scenario(users=3, elements=(SIDE, SIDE), rician_factor=100)


class Controller(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.trust = nn.Sequential(nn.Linear(1, 16), nn.ReLU(), nn.Linear(16, 1), nn.Sigmoid())
        self.layer = risnet.UnrolledAP(steps=12, momentum=0.5, learnable=True)

    def refine(self, hop: torch.Tensor) -> torch.Tensor:
        """Scale each beam of the hop's angular spectrum by a function of its relative power."""
        beams = torch.fft.fft2(hop.unflatten(-1, (SIDE, SIDE)), s=(2 * SIDE, 2 * SIDE))
        power = beams.abs().square()
        level = (power / power.mean((-2, -1), keepdim=True)).log1p()
        return torch.fft.ifft2(beams * self.trust(level[..., None])[..., 0])[..., :SIDE, :SIDE].flatten(-2)

    def forward(self, tx: torch.Tensor, rx: torch.Tensor) -> torch.Tensor:
        tx, rx = self.refine(tx), self.refine(rx)
        start = (tx * rx).sgn().sum(-2).conj()
        return self.layer(risnet.Channel(tx, rx), start).v


def mean_sum_rate(controller: Controller, samples: int, generator: torch.Generator) -> torch.Tensor:
    true = scenario.sample(samples, generator)
    estimates = [
        hop + 0.1**0.5 * hop.abs().mean(-1, keepdim=True) * torch.randn(hop.shape, dtype=hop.dtype, generator=generator)
        for hop in (true.tx, true.rx)
    ]
    return risnet.sum_rate(true, controller(*estimates)).mean()


def main(steps: int = 150) -> tuple[float, float]:
    torch.manual_seed(0)
    controller, generator = Controller(), torch.Generator().manual_seed(1)
    optimizer = torch.optim.Adam(controller.parameters(), lr=0.02)
    before = mean_sum_rate(controller, 256, torch.Generator().manual_seed(2)).item()
    for _ in range(steps):
        optimizer.zero_grad()
        (-mean_sum_rate(controller, 32, generator)).backward()
        nn.utils.clip_grad_norm_(controller.parameters(), 1.0)
        optimizer.step()
    return before, mean_sum_rate(controller, 256, torch.Generator().manual_seed(2)).item()


if __name__ == "__main__":
    print("sum rate before and after training: {:.1f}, {:.1f} bit/s/Hz".format(*main()))
