"""The seam between the solvers and what they are to achieve."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from risnet.solution import Solution
from risnet.support.grouping import Grouping
from risnet.systems.links import Links
from risnet.systems.system import System


class Objective:
    """A figure that is to be as high as it can be. Solvers see it on their links, and users on a channel."""

    name: ClassVar[str]  # as users write it
    feature: ClassVar[str | None] = None  # its entry in the table of what does not combine
    metric: ClassVar[str] = "sum_rate"  # the column of a table of results that shows it best
    meaning: ClassVar[str]  # of `for_training`, in words
    uses_weights: ClassVar[bool] = False
    aims_at_null: ClassVar[bool] = False
    is_fair: ClassVar[bool] = False  # whether it never gains by switching a user off
    sets_precoder: ClassVar[bool] = False  # whether the precoder follows from the setting, and so is not searched
    is_smooth: ClassVar[bool] = True  # whether it has a `smooth` form, which needs nothing but the rates
    temperatures: ClassVar[tuple[float, ...]] = (1.0,)  # at which `smooth` is maximized, one after the other

    def __eq__(self, other: object) -> bool:
        """A copy or a pickle of an objective is that objective."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def setting(self) -> str:
        """What stands for it in a config or a model file."""
        return self.name

    def score(self, links: Links, point: Tensor) -> Tensor:
        """`[B]`: how good a point is."""
        raise NotImplementedError

    def of_gains(self, gains: Tensor, weights: Tensor) -> Tensor:
        """The same from the K x K gains of single channels, where those say all."""
        raise NotImplementedError

    def smooth(self, links: Links, rates: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        """The log of the score, and its derivative in each of the `rates`. A change of 0.01 is one of 1%.

        A soft minimum may have a `temperature` for each sample, `[B, 1]`.
        """
        raise NotImplementedError

    def slope(self, links: Links, point: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
        """The `smooth` score, `[B]`, and its gradient in a step from the point. Autograd can differentiate both."""
        rates, gradient = links.linearize(point)
        value, shares = self.smooth(links, rates, temperature)
        return value, gradient(shares)

    def with_distinct_maxima(self) -> "Objective":
        """About the same objective, whose maxima fix every user's rate, so that each has a derivative."""
        return self

    def finest_dtype(self, channel: System) -> torch.dtype:
        """The highest precision in which it can be worked out on that channel."""
        return torch.complex128

    def value(self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None) -> Tensor:
        """`[B]`: how good each setting of a user's `answer` is, in the user's units."""
        raise NotImplementedError

    def for_training(
        self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None, temperature: float
    ) -> Tensor:
        """`[B]`: a form of `value` whose gradient is fit to train on."""
        return self.value(channel, answer, groups, weights)

    def check_system(self, links: Links) -> None:
        """Refuse a system for which it makes no sense."""

    def check_weights(self, weights: object) -> None:
        """Refuse weights that would do nothing."""
        if weights is not None and not self.uses_weights:
            raise ValueError(f"weights go with objective='sum_rate', not {self.name!r}")

    def targets(self, channel: System) -> Tensor | None:
        """`[..., X]`: what the objective needs to know of each channel. It travels with the links."""
        return None

    def finished(self, solution: Solution, links: Links) -> Solution:
        """The answer as the user gets it, but with a precoder of norm 1. The `links` are those before the surface."""
        return solution
