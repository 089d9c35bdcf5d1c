"""Tabu search over the states of the elements."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from risnet.objectives.named import RATES, AnyObjective, as_objective
from risnet.objectives.objective import Objective
from risnet.solvers.core.driver import IterativeSolver, PointIterate
from risnet.solvers.discrete.quantization import checked_bits, states_of
from risnet.support.batching import take
from risnet.support.checks import one_of
from risnet.support.phasors import squared
from risnet.support.renamed import also_called_v
from risnet.surfaces.states import Grid
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.model import PAIRS
from risnet.systems.rates import cross_only, powers

LONGEST_REST = 10
PIECE = 2**17  # entries that are scored at once


@dataclass(frozen=True)
class TabuState(PointIterate):
    states: Tensor  # [B, N]
    gains: Tensor  # [B, K, K]: what is received
    effects: Tensor  # of each element, as the search keeps them
    clock: Tensor  # [B, 1]: the steps so far; a block would freeze a Python number
    released: Tensor  # [B, N]: the step from which an element may move again
    record: Tensor  # [B]: the best value so far


class DiscreteSearch(IterativeSolver[TabuState]):
    """Round v, then keep switching the one element to the nearby state that helps most, or hurts least.

    An element that has moved must rest for some steps, unless moving it sets a record, which walks the
    search out of local optima. Moving one element is a rank-one change of the gains, so all moves are
    judged at about the cost of one gradient. Shared channels and coupled elements have no such shortcut, and each
    move is scored in full.

    Args:
        bits: the grid has 2^bits phases. Inside `OnSurface`, None takes the surface's states.
        objective: "sum_rate", "min_rate", or a function as in `risnet.maximize`, which is called for every move.
        max_iterations: the most moves a sample.
        patience: a sample has converged after this many moves without a new best.
    """

    features = Feature.ALL
    block_steps = 8

    def __init__(
        self,
        bits: int | None = None,
        objective: AnyObjective = "sum_rate",
        max_iterations: int = 5000,
        patience: int = 200,
    ) -> None:
        super().__init__(max_iterations, tolerance=1e-4, patience=patience)
        self.bits = checked_bits(bits)
        self.objective = one_of("objective", objective, RATES) if isinstance(objective, str) else objective

    @also_called_v
    def start(self, links: Links, point: Tensor) -> TabuState:
        alphabet = states_of(links, self.bits)
        setting, precoder = links.split(point)
        states = alphabet.nearest(setting)
        setting, no_record = alphabet.at(states, point.dtype), torch.full_like(point.real[:, 0], -math.inf)
        point, received = links.point(setting, precoder), links.received(setting)
        never = torch.zeros_like(states)
        return TabuState(links, point, states, received, _effects(links), never[:, :1], never, no_record)

    def progress(self, state: TabuState) -> Tensor:
        objective = as_objective(self.objective)
        if not objective.is_smooth:
            return objective.score(state.links, state.point)
        if _has_shortcut(state.links):
            return objective.of_gains(state.gains, state.links.weights)
        return _score(objective, state, state.gains)

    def step(self, state: TabuState, iteration: int) -> TabuState:
        """Take the best move among those of elements that are not resting, and those that set a record."""
        links, alphabet = state.links, states_of(state.links, self.bits)
        candidates = alphabet.neighbours(state.states)  # [B, C, N]
        reflected, (setting, precoder) = links.geometry.coefficients, links.split(state.point)
        controls = torch.arange(links.elements, device=links.device) if alphabet.groups is None else alphabet.groups
        if (objective := as_objective(self.objective)).is_smooth:
            change = reflected(alphabet.at(candidates, setting.dtype)) - reflected(setting)[:, None]
            values_after = _by_rank_one_updates if _has_shortcut(links) else _in_full
            values = values_after(objective, state, change, alphabet.groups)
        else:
            values = _one_by_one(objective, state, alphabet, candidates, controls)

        resting = (state.released > state.clock).unsqueeze(1) & (values <= state.record.view(-1, 1, 1) + 1e-4)
        value, move = values.masked_fill(resting, -math.inf).flatten(1).max(-1, keepdim=True)
        moved = controls == controls[move % links.elements]
        states = torch.where(moved, candidates.flatten(1).gather(1, move), state.states)

        rest = state.clock * 7919 % 101 % max(2, min(links.elements // 2, LONGEST_REST))  # irregular, to break cycles
        clock, setting = state.clock + 1, alphabet.at(states, setting.dtype)
        released = torch.where(moved, clock + rest + 1, state.released)
        point, record = links.point(setting, precoder), torch.maximum(state.record, value.squeeze(-1))
        return TabuState(links, point, states, links.received(setting), state.effects, clock, released, record)


def _has_shortcut(links: Links) -> bool:
    """Whether the links are K x K gains of single channels, and linear in the coefficients."""
    return links.model is PAIRS and not links.shared and links.is_linear


def _effects(links: Links) -> Tensor:
    """With the shortcut, each element's share `[B, 2, K, N]` of the signals and the interference. Else its links."""
    if _has_shortcut(links):
        return torch.stack(powers(links.dense().movedim(-1, 1)), 1).mT.contiguous()
    return links.columns()


def _by_rank_one_updates(objective: Objective, state: TabuState, change: Tensor, groups: Tensor | None) -> Tensor:
    """`[B, C, N]`: the objective after each `change` of one coefficient."""
    after = _after(state, change) if groups is None else _after_in_groups(state, change, groups)
    (signal, interference), weights = after.unbind(2), state.links.weights
    ratio = signal / (interference + 1) + 1
    return ratio.amin(-2).log2() if objective.is_fair else (weights[:, None, :, None] * ratio.log2()).sum(-2)


def _in_full(objective: Objective, state: TabuState, change: Tensor, groups: Tensor | None) -> Tensor:
    """The same for any links."""
    size = max(1, PIECE // state.gains.numel())
    values = [
        torch.cat([_score(objective, state, state.gains + piece) for piece in each.split(size)]).T
        for each in _added_by(state, change, groups)
    ]
    return torch.stack(values, 1)


def _one_by_one(objective: Objective, state: TabuState, alphabet: Grid, candidates: Tensor, controls: Tensor) -> Tensor:
    """The same for an objective that tells only the score of a whole point."""
    links, values = state.links, []
    moves = torch.arange(candidates.numel(), device=links.device)
    for some in moves.split(max(1, PIECE // (links.direct[0].numel() * links.elements) * links.users)):
        samples, is_moved = some // candidates[0].numel(), controls == controls[some % links.elements].unsqueeze(-1)
        setting = alphabet.at(
            torch.where(is_moved, candidates.flatten()[some, None], state.states[samples]), state.point.dtype
        )
        points = torch.cat([setting, state.point[samples, links.elements :]], -1)
        values.append(objective.score(take(links, samples), points))
    return torch.cat(values).view(candidates.shape).nan_to_num(-math.inf).to(state.record)


def _added_by(state: TabuState, change: Tensor, groups: Tensor | None) -> Iterator[Tensor]:
    """For each of the C changes, `[N, B, ..., K, J]`: what is received in addition if that element makes it."""
    links = state.links
    if not links.is_linear:
        v = links.spread(links.geometry.coefficients(links.split(state.point)[0]))
        added = cast(Any, links.paths).added_by(v, links.spread(change.movedim(1, 0)), groups)
        yield from (each.movedim(-3, 0) for each in added)
        return
    for one in change.unbind(1):
        each = (state.effects * one.view(*one.shape, *[1] * (state.effects.ndim - 2))).movedim(1, 0)
        yield each if groups is None else torch.zeros_like(each).index_add(0, groups, each)[groups]


def _score(objective: Objective, state: TabuState, received: Tensor) -> Tensor:
    """The minimum rate is a soft one, since the precoder will level the rates again."""
    links, precoder = state.links, state.links.split(state.point)[1]
    return objective.smooth(links, links.model.linearize(received, precoder)[0], 1e-3 if precoder is None else 0.1)[0]


def _after(state: TabuState, change: Tensor) -> Tensor:
    """`[B, C, 2, K, N]`: the signal and interference powers after each `change` d of one coefficient.

    |gain + a_n d|^2 = |gain|^2 + 2 Re(conj(gain) a_n d) + |a_n|^2 |d|^2
    """
    links, conjugate = state.links, state.gains.conj()
    on_signal = conjugate.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) * links.desired()
    pulls = torch.stack([on_signal, links.paths.combine_rows(cross_only(conjugate))], 1).unsqueeze(1)
    now, change = torch.stack(powers(state.gains), 1)[:, None, :, :, None], change[:, :, None, None]
    after = now.addcmul(state.effects.unsqueeze(1), squared(change))
    return after.add_((pulls * change).real, alpha=2).clamp_min_(0)


def _after_in_groups(state: TabuState, change: Tensor, groups: Tensor) -> Tensor:
    """The same where an element takes its group along."""
    each = state.links.dense().unsqueeze(1) * change[:, :, None, None]
    together = torch.zeros_like(each).index_add(-1, groups, each)[..., groups]
    return torch.stack(powers((state.gains[:, None, :, :, None] + together).movedim(-1, 2)), 2).mT
