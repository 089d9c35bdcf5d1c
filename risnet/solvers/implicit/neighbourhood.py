"""An objective as a smooth function of a step from a point."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.objectives.objective import Objective
from risnet.systems.links import Links


@dataclass(frozen=True)
class Neighbourhood:
    """Steps are `[B, F]`, for the F entries that may move. One of norm 1 turns an element by about a radian."""

    links: Links
    objective: Objective
    temperature: float
    reach: Tensor  # [B, F]: the step of the links that each entry stands for
    held: int  # so many entries of the links' step, the first ones, do not move

    @staticmethod
    def of(links: Links, point: Tensor, objective: Objective, only_precoder: bool) -> "Neighbourhood":
        held = links.geometry.parameters(links.elements) if only_precoder else 0
        reach = links.influence(point.detach())[:, held:].rsqrt()
        return Neighbourhood(links, objective, objective.temperatures[-1], reach, held)

    def moved(self, point: Tensor, step: Tensor) -> Tensor:
        """The point after a step."""
        return self.links.move(point, pad(step * self.reach, (self.held, 0)))

    def slope(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The objective's value at the point, `[B]`, and its gradient in the step."""
        value, gradient = self.objective.slope(self.links, point, self.temperature)
        return value, gradient[:, self.held :] * self.reach

    def no_step(self) -> Tensor:
        """A step of zeros."""
        return torch.zeros_like(self.reach)
