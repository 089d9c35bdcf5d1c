"""Tabu search over the phases of a surface with a few bits an element."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.channels.links import Links
from risnet.checks import one_of, whole
from risnet.metrics import powers
from risnet.solvers.discrete.quantization import MAX_BITS, nearest_on_grid
from risnet.solvers.driver import Iterate, IterativeSolver
from risnet.solvers.objectives import CRITERIA
from risnet.solvers.solution import Solution

LONGEST_REST = 10


@dataclass(frozen=True)
class TabuState(Iterate):
    gains: Tensor  # [B, K, K]
    energy: Tensor  # [B, 2, K, N]: each element's share of a receiver's signal and interference power
    released: Tensor  # [B, N]: the iteration from which an element may move again
    record: Tensor  # [B]: the best value so far


class DiscreteSearch(IterativeSolver[TabuState]):
    """Round v, then keep turning the one element by one grid step that helps most, or hurts least.

    An element that has moved must rest for some steps, unless moving it sets a record, which walks the
    search out of local optima. Moving one element is a rank-one change of the gains, so all moves are
    judged at about the cost of one gradient.

    Args:
        bits: the grid has 2^bits phases.
        objective: "sum_rate" or "min_rate".
        max_iterations: the most moves a sample.
        patience: a sample has converged after this many moves without a new best.
    """

    def __init__(self, bits: int, objective: str = "sum_rate", max_iterations: int = 5000, patience: int = 200) -> None:
        super().__init__(max_iterations, tolerance=1e-4, patience=patience)
        self.bits = whole("bits", bits, 1, MAX_BITS)
        self.objective = one_of("objective", objective, ("sum_rate", "min_rate"))

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        solution = super().solve(links, v, history)
        return replace(solution, v=nearest_on_grid(solution.v, self.bits))  # without the turns' rounding errors

    def start(self, links: Links, v: Tensor) -> TabuState:
        v = nearest_on_grid(v, self.bits)
        energy = torch.stack(powers(links.dense().movedim(-1, 1)), 1).mT.contiguous()
        rested = torch.zeros_like(v, dtype=torch.long)
        return TabuState(links, v, links.gains(v), energy, rested, torch.zeros_like(energy[:, 0, 0, 0]))

    def progress(self, state: TabuState) -> Tensor:
        return CRITERIA[self.objective](state.gains, state.links.weights)

    def step(self, state: TabuState, iteration: int) -> TabuState:
        links, elements, angle = state.links, state.links.elements, 2 * math.pi / 2**self.bits
        values = self._neighbours(state, angle)
        resting = (state.released > iteration).unsqueeze(1) & (values <= state.record.view(-1, 1, 1) + 1e-4)
        value, move = values.masked_fill(resting, -math.inf).flatten(1).max(-1, keepdim=True)
        element, turn = (
            move % elements,
            math.cos(angle) + 1j * math.sin(angle) * (1 - 2 * (move // elements)).to(value.dtype),
        )
        v = state.v.scatter(1, element, (state.v.gather(1, element) * turn).sgn())
        rest = 2 + iteration * 7919 % 101 % max(2, min(elements // 2, LONGEST_REST))  # an irregular rest breaks cycles
        released = state.released.scatter(1, element, iteration + rest)
        return TabuState(
            links, v, links.gains(v), state.energy, released, torch.maximum(state.record, value.squeeze(-1))
        )

    def _neighbours(self, state: TabuState, angle: float) -> Tensor:
        """`[B, 2, N]`: the objective after turning each element one step up, or down.

        A turn by the factor 1 + d changes |gain|^2 by 2 Re(d conj(gain) a_n v_n) + |d|^2 |a_n|^2.
        """
        links, conjugate = state.links, state.gains.conj()
        own = conjugate.diagonal(dim1=-2, dim2=-1)
        pulls = torch.stack([own.unsqueeze(-1) * links.desired(), links.combine_rows(conjugate - own.diag_embed())], 1)
        pulls = pulls * state.v[:, None, None]
        even = torch.stack(powers(state.gains), 1).unsqueeze(-1) + 2 * (1 - math.cos(angle)) * (
            state.energy - pulls.real
        )
        odd = 2 * math.sin(angle) * pulls.imag
        after = (torch.stack([even - odd, even + odd], 1) if self.bits > 1 else even.unsqueeze(1)).clamp_min_(0)
        ratio = after[:, :, 0] / (after[:, :, 1] + 1) + 1
        if self.objective == "min_rate":
            return ratio.amin(-2).log2()
        return (links.weights[:, None, :, None] * ratio.log2()).sum(-2)
