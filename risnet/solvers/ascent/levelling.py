"""Maximize the minimum rate by Newton steps on its optimality conditions, with the users' multipliers as unknowns.

At the optimum, the users with a positive multiplier m have the same f = log SINR, and sum_k m_k f_k is stationary. A
soft minimum finds those multipliers only as its temperature falls, over many steps. Here each step solves for them.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.solvers.ascent.gauss_newton import TINY, SecondOrderSolver
from risnet.solvers.ascent.least_squares import DampedLeastSquares
from risnet.solvers.core.driver import PointIterate
from risnet.support.batching import choose
from risnet.support.blocks import is_readable
from risnet.support.phasors import project
from risnet.systems.links import Links
from risnet.systems.rates import by_link, own_links, powers


@dataclass(frozen=True)
class LevellingState(PointIterate):
    columns: Tensor  # [B, N, K, J]: the links, element by element
    gains: Tensor  # [B, K, K]
    levels: Tensor  # [B, K]: f
    multipliers: Tensor  # [B, K], summing to 1
    damping: Tensor  # [B, 1]
    promise: Tensor  # [B]: what the last step's model expected the minimum of f to gain


class NewtonLevelling(SecondOrderSolver[LevellingState]):
    """From a good point, at a moderate SNR. It has converged once a step promises less than `tolerance`, in nats."""

    first_damping = 0.1

    def __init__(self, max_iterations: int, tolerance: float = 2e-3) -> None:
        super().__init__(max_iterations, tolerance=0, patience=max_iterations + 1)
        self.least_promise = tolerance

    def start(self, links: Links, point: Tensor) -> LevellingState:
        gains, levels = _visit(links, point)
        columns, even = links.columns(), torch.full_like(levels, 1 / links.users)
        damping, promise = torch.full_like(levels[:, :1], self.first_damping), torch.full_like(levels[:, 0], torch.inf)
        return LevellingState(links, point, columns, gains, levels, even, damping, promise)

    def progress(self, state: LevellingState) -> Tensor:
        return state.levels.amin(-1)

    def solved(self, state: LevellingState) -> Tensor:
        return state.promise.abs() < self.least_promise

    def step(self, state: LevellingState, iteration: int) -> LevellingState:
        """The step is sum_k m_k H^-1 (the gradient of f_k), for the m that levels the predicted f.

        It is corrected twice: for the interference that its curve adds, and then for the error of that prediction.
        """
        links, model, lowest = state.links, _Model(state), state.levels.amin(-1)
        multipliers = _level(model.coupling, state.levels)
        planned, predicted = multipliers @ model.directions, (multipliers @ model.coupling).squeeze(1)
        bent = model.correction(planned, links.gains(model.moved(planned)))
        multipliers = _level(model.coupling, _visit(links, model.moved(planned + bent))[1] - predicted)
        point = model.moved(multipliers @ model.directions + bent)
        gains, levels = _visit(links, point)

        gained = levels.amin(-1) >= lowest
        moved = choose(gained, replace(state, point=point, gains=gains, levels=levels), state)
        damping = (state.damping * torch.where(gained, 0.4, 5).unsqueeze(-1)).clamp(1e-3, 1e4)
        promise = ((state.levels + predicted).amin(-1) - lowest) * (1 + state.damping[:, 0] / self.first_damping)
        return replace(moved, multipliers=multipliers.squeeze(1), damping=damping, promise=promise)


class _Model:
    """H, which is minus half the Hessian of sum_k m_k f_k, as in the Gauss-Newton step: a diagonal, and a row a link.

    Steps are `[B, 1, P]`, in units in which that diagonal is 1.

    Attributes:
        directions: `[B, K, P]`, H^-1 times half the gradient of each f.
        coupling: `[B, K, K]`, what each of those does to each f.
    """

    def __init__(self, state: LevellingState) -> None:
        links, columns = state.links.with_columns(state.point, state.columns)
        gains, shares = state.gains, state.multipliers + 0.01 / links.users
        self.state, (signal, interference) = state, powers(gains)
        own, cross, is_own = shares / (signal + TINY), shares / (interference + 1), own_links(gains)
        concavity = links.concavity(state.point, gains, gains.conj() * by_link(own, -cross))
        self.scale = (concavity.clamp_min(0) + state.damping * links.influence(state.point)).rsqrt()
        weights = by_link(own.sqrt() * project(gains.diagonal(dim1=-2, dim2=-1)).conj(), cross.sqrt())
        rows = links.jacobian(state.point, columns, self.scale).mul_(weights.flatten(1).unsqueeze(1))
        rows[:, :, :: links.users + 1].imag.zero_()  # a signal's phase does not count
        self.system, self.leaks = DampedLeastSquares(rows), weights.masked_fill(is_own, 0)

        of_each = (torch.where(is_own, -weights, weights) * gains / shares.unsqueeze(-1)).unsqueeze(1)
        residuals = (of_each * is_own.unsqueeze(-1)).flatten(2)  # each user's rows alone
        self.directions = self.system.solve_each(residuals)
        self.coupling = -2 * self.directions @ self.system.columns @ torch.view_as_real(residuals).flatten(2).mT

    def moved(self, step: Tensor) -> Tensor:
        return self.state.links.move(self.state.point, self.scale * step.squeeze(1))

    def correction(self, step: Tensor, gains: Tensor) -> Tensor:
        """What takes back the interference that the Jacobian did not foresee, given the `gains` after that step."""
        foreseen = self.system.apply(step.squeeze(1)).view_as(gains).masked_fill(own_links(gains), 0)
        return self.system.solve_each((self.leaks * (gains - self.state.gains) - foreseen).view(len(gains), 1, -1))


def _visit(links: Links, point: Tensor) -> tuple[Tensor, Tensor]:
    gains = links.gains(point)
    signal, interference = powers(gains)
    return gains, ((signal + TINY) / (interference + 1)).log()


def _level(coupling: Tensor, levels: Tensor) -> Tensor:
    """`[B, 1, K]`: the m >= 0 that sum to 1 and make levels + coupling m equal, among the users who need any."""
    sides = torch.stack([torch.ones_like(levels), levels.amin(-1, keepdim=True) - levels], -1)
    for _ in range(2):
        unit, lift = torch.linalg.solve_ex(coupling, sides).result.unbind(-1)
        multipliers = lift + unit * ((1 - lift.sum(-1, keepdim=True)) / unit.sum(-1, keepdim=True))
        is_idle = multipliers < 0
        if is_readable() and not is_idle.any():
            break
        coupling = coupling + torch.diag_embed(1e9 * is_idle)
    multipliers = multipliers.nan_to_num(1, 1, 1).clamp_min(1e-9)
    return (multipliers / multipliers.sum(-1, keepdim=True)).unsqueeze(1)
