"""The true optimum of a small problem with finite states, by trying every setting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from risnet.objectives.named import RATES
from risnet.solution import Solution, Status
from risnet.solvers.core.general import GeneralSolver, problem_settings
from risnet.solvers.core.initializers import fixed_answer
from risnet.solvers.discrete.quantization import states_of
from risnet.support.checks import one_of
from risnet.support.errors import LimitError
from risnet.support.grouping import SharedAxes
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links
from risnet.systems.uplink import max_min_precoder

MOST_TRIES = 2**24  # settings times shared channels, for each sample; they take some seconds
MOST_COSTLY_TRIES = 2**20  # the same where each needs a precoder, or a factorization for the coupling
PIECE = 2**17  # gains that are scored at once


class ExhaustiveSearch(GeneralSolver):
    """Try every setting of a surface with finite states, in double precision. Any v passed in is ignored.

    It serves pairs. It also serves a downlink whose best precoder is known exactly, which is one with a single user, or
    the minimum rate without `shared`. Groups count once, and stuck elements not at all. More than 2^24 settings are
    refused at once, and more than 2^20 with a precoder or mutual coupling. Shared channels divide that limit.

    Args:
        bits: the grid has 2^bits phases; short for `surface=Surface(bits=bits)`.
        objective: "sum_rate" or "min_rate".
        surface: the real elements. Inside `OnSurface`, or in a command, it takes that one.
        shared: as in `risnet.solver`.

    >>> import risnet
    >>> ExhaustiveSearch(bits=1)(risnet.Scenario(users=2, elements=8).sample(3, generator=0)).state.shape
    torch.Size([3, 8])
    """

    def __init__(
        self,
        bits: int | None = None,
        objective: str = "sum_rate",
        surface: Surface | Mapping[str, Any] | None = None,
        shared: SharedAxes = None,
    ) -> None:
        super().__init__(one_of("objective", objective, RATES), as_surface(surface, bits), shared, None, None)

    def settings(self) -> dict[str, Any]:
        return {"objective": self.objective} | problem_settings(self.problem)

    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        states = states_of(links, None)
        control = torch.arange(links.elements, device=links.direct.device) if states.groups is None else states.groups
        count = self._checked_count(links, states.count, int(control.max()) + 1)
        precise, places = links.double(), states.count**control

        def settings(numbers: Tensor) -> Tensor:
            return states.at(numbers.unsqueeze(-1) // places % states.count, torch.complex128)

        best = precise.weights.new_full((len(links),), -torch.inf)
        chosen = torch.zeros_like(best, dtype=torch.long)
        size = max(1, PIECE // (links.direct.numel() * (1 if links.is_linear else links.elements)))
        for first in range(0, count, size):
            numbers = torch.arange(first, min(first + size, count), device=control.device)
            value, index = self._scores(precise, settings(numbers)).nan_to_num(-torch.inf, -torch.inf).max(0)
            best, chosen = torch.maximum(best, value), torch.where(value > best, first + index, chosen)
        setting, dtype = settings(chosen), links.direct.dtype
        point = precise.point(setting, self._precoder(precise, precise.received(setting)))
        found = fixed_answer(links, point.to(dtype), history)
        return replace(found, status=found.status.masked_fill(~best.isfinite(), Status.STALLED))

    def _checked_count(self, links: Links, states: int, controls: int) -> int:
        has_exact_precoder = links.model is DOWNLINK and (
            links.users == 1 or (self.problem.objective.is_fair and not links.shared)
        )
        if links.model.has_precoder and not has_exact_precoder:
            raise ValueError(
                f"ExhaustiveSearch cannot promise this optimum for {links.model.name}, whose best precoder is not "
                "known exactly; risnet.solver with effort='best' comes near it"
            )
        is_cheap = links.is_linear and not links.model.has_precoder
        limit = (MOST_TRIES if is_cheap else MOST_COSTLY_TRIES) // links.channels
        if states ** min(controls, 64) > limit:
            raise LimitError(
                f"ExhaustiveSearch would try {states}^{controls} settings, over the limit of {limit:,}; "
                "use fewer elements or states, or risnet.solver with effort='best'"
            )
        return int(states**controls)

    def _scores(self, links: Links, settings: Tensor) -> Tensor:
        """`[P, B]`, for the settings `[P, N]`. Linear links take them all in one product."""
        if links.is_linear:
            reflected = links.geometry.coefficients(settings) @ links.dense().flatten(0, -2).mT
            received = reflected.view(-1, *links.direct.shape) + links.direct
        else:
            received = links.received(settings.unsqueeze(1))
        rates = links.model.rates(links.model.gains(received, self._precoder(links, received)))
        if self.problem.objective.is_fair:
            return links.mean(rates).amin(-1)
        return links.mean(links.weights * rates).sum(-1)

    @staticmethod
    def _precoder(links: Links, received: Tensor) -> Tensor | None:
        if not links.model.has_precoder:
            return None
        return max_min_precoder(received.flatten(0, -3)).unflatten(0, received.shape[:-2])
