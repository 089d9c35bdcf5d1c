"""Find one link's beam from at most a handful of complex gains.

So few frames leave the posterior spread over many beams, and the best patterns differ from one budget to the next. So
each budget has plain networks of its own: one for each pattern after the first, and one for the answer.
"""

import torch
from torch import Tensor, nn

from risnet.learned.layers import Linear
from risnet.support.phasors import complex_pairs, project, squared

MOST_FRAMES = 4  # from 5 on, a `BeamSearch` does as well after far less training
FIRST_SIZE = 0.01  # of a first pattern's numbers. The smaller they are, the further a step turns its phases


class FewFrames(nn.Module):
    """It keeps no frames itself. The link's own phase is unknown, so it reads only the frames' products."""

    def __init__(self, elements: int, horizon: int, width: int) -> None:
        super().__init__()
        self.budgets = min(horizon, MOST_FRAMES)
        self.first = nn.ParameterList(FIRST_SIZE * torch.randn(2 * elements) for _ in range(self.budgets))
        self.plans = nn.ModuleList(
            nn.ModuleList(
                _Network(done**2 + done + 1, width * (4 if done == budget else 2), 2 * elements)
                for done in range(1, budget + 1)
            )
            for budget in range(1, self.budgets + 1)
        )
        self.usual = UsualLevel()

    def forward(self, heard: Tensor, budget: int) -> Tensor:
        """The next pattern, `[B, N]`, after the frames `heard`, `[B, F]`. At the budget's end, it is the answer."""
        if not (done := heard.shape[1]):
            return project(complex_pairs(self.first[budget - 1].to(heard.real))).expand(len(heard), -1)
        power = squared(heard)
        total = power.sum(-1, keepdim=True)
        products = heard.unsqueeze(-1) * (heard / (total + 1e-12)).conj().unsqueeze(-2)
        levels = (torch.cat([power, total], -1) + 1).log() - self.usual(power)
        figures = torch.cat([done * (products.real + products.imag).flatten(1), levels.clamp(-12, 12) / 2], -1)
        return project(complex_pairs(self.plans[budget - 1][done - 1](figures)))  # type: ignore[index]


class UsualLevel(nn.Module):
    """The mean log power of a first frame at the site, over the noise. Training keeps it up to date."""

    sums: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("sums", torch.zeros(2))  # of those logs, and their count

    def forward(self, power: Tensor) -> Tensor:
        if self.training and torch.is_grad_enabled() and power.shape[-1] == 1:
            newest = torch.stack([(power.detach() + 0.5).log().mean(), power.new_ones(())])
            self.sums = 0.99 * self.sums + newest.to(self.sums)
        return (self.sums[0] / self.sums[1].clamp_min(1)).to(power)


class _Network(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(Linear(size, width) for size in (inputs, width, width))
        self.output = Linear(width, outputs)

    def forward(self, figures: Tensor) -> Tensor:
        for layer in self.hidden:
            figures = layer(figures)
            figures = nn.functional.layer_norm(figures, figures.shape[-1:]).relu()
        numbers: Tensor = self.output(figures)
        return numbers
