"""The plain multilayer perceptron that learned initializers are usually compared with."""

import torch
from torch import Tensor

from risnet.learned.layers import Perceptron
from risnet.solution import Solution
from risnet.solvers.core.initializers import fixed_answer
from risnet.solvers.core.stage import Stage
from risnet.support.checks import whole
from risnet.support.phasors import project, squared
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links


class MLPInit(Stage):
    """Maps all links of a channel, flattened, to an initial point. It serves one K and one N only.

    Each link enters scaled to unit mean power, with its direct part and the log of that power beside it.
    Any v passed in is ignored.
    """

    def __init__(self, users: int, elements: int, width: int = 256, depth: int = 2) -> None:
        super().__init__()
        self.users, self.elements = whole("users", users, 1), whole("elements", elements, 1)
        self.width, self.depth = whole("width", width, 1), whole("depth", depth, 1)
        self.net = Perceptron(users**2 * (2 * elements + 3), *[width] * depth, 2 * elements)

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if (links.users, links.elements) != (self.users, self.elements):
            raise ValueError(
                f"this MLPInit serves K={self.users}, N={self.elements} only, "
                f"but the channel has K={links.users}, N={links.elements}"
            )
        paths = torch.cat([links.dense(), links.direct.unsqueeze(-1)], -1)
        power = squared(paths).mean(-1, keepdim=True) + 1e-20
        features = torch.cat([torch.view_as_real(paths * power.rsqrt()).flatten(-2), power.log() / 4], -1)
        output = self.net(features.flatten(1)).unflatten(-1, (-1, 2))
        return fixed_answer(links, project(torch.view_as_complex(output)), history)
