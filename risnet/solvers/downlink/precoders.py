"""The precoder for fixed phases. Without an initial point, the phases are random."""

import torch
from torch import Tensor

from risnet.objectives.rates import SUM_RATE
from risnet.solution import Solution
from risnet.solvers.core.driver import IterativeSolver, PointIterate
from risnet.solvers.core.initializers import fixed_answer, random_start
from risnet.solvers.core.stage import Stage
from risnet.support.phasors import squared
from risnet.support.renamed import also_called_v
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.model import normalized
from risnet.systems.rates import powers
from risnet.systems.uplink import max_min_precoder


def wmmse_step(received: Tensor, precoder: Tensor, weights: Tensor) -> Tensor:
    """With each user's MMSE equalizer u and weight w = weights (1 + SINR), and lambda = w |u|^2, the next precoder is

    H^H (diag(lambda) H H^H + sum(lambda) I)^-1 diag(w u),  at full power.
    """
    h = received.to(torch.complex128)
    gains = h @ precoder.to(h.dtype)
    signal, interference = powers(gains)
    equalizer = gains.diagonal(dim1=-2, dim2=-1) / (signal + interference + 1)
    weight = weights * (1 + signal / (interference + 1))
    load = weight * squared(equalizer)
    system = load.unsqueeze(-1) * (h @ h.mH) + torch.diag_embed((load.sum(-1, keepdim=True) + 1e-200).expand_as(load))
    mix = torch.linalg.solve_ex(system, torch.diag_embed(weight * equalizer)).result.nan_to_num(0, 0, 0)
    return normalized(h.mH @ mix).to(received.dtype)


class WMMSE(IterativeSolver[PointIterate]):
    """The weighted minimum mean-square error method for the weighted sum rate. It leaves v as it is.

    Args:
        max_iterations: the most steps that a sample takes.
        tolerance: a sample has converged once five steps gain no more than this many bit/s/Hz.
    """

    features, unit_modulus = Feature.DOWNLINK | Feature.OTHER_SURFACE, False
    starts_at_random = True

    def __init__(self, max_iterations: int = 500, tolerance: float = 1e-4) -> None:
        super().__init__(max_iterations, tolerance, patience=5, check_every=5)

    @also_called_v
    def start(self, links: Links, point: Tensor) -> PointIterate:
        return PointIterate(links, point)

    def step(self, state: PointIterate, iteration: int) -> PointIterate:
        links = state.links
        v, precoder = links.split(state.point)
        return PointIterate(links, links.point(v, wmmse_step(links.received(v), precoder, links.weights)))

    def progress(self, state: PointIterate) -> Tensor:
        return SUM_RATE.score(state.links, state.point)


class _ClosedForm(Stage):
    features, unit_modulus = Feature.DOWNLINK | Feature.OTHER_SURFACE, False

    def precoder(self, received: Tensor, weights: Tensor) -> Tensor:
        raise NotImplementedError

    @also_called_v
    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        v = links.split(random_start(links, seed=0) if start is None else start)[0]
        return fixed_answer(links, links.point(v, self.precoder(links.received(v), links.weights)), history)


class MaxMinPrecoder(_ClosedForm):
    """The precoder of the highest minimum rate, exactly. It leaves v as it is."""

    def precoder(self, received: Tensor, weights: Tensor) -> Tensor:
        return max_min_precoder(received)


class ZeroForcing(_ClosedForm):
    """Beams that leak nothing, with water-filling powers. It leaves v as it is.

    Users are added greedily, by the strength that the earlier ones leave them, and the count with the highest
    weighted sum rate is served. So it also works for K > M, and for H of any rank.
    """

    def precoder(self, received: Tensor, weights: Tensor) -> Tensor:
        h, weights = received.to(torch.complex128), weights.double()
        left, served = h, torch.zeros_like(weights, dtype=torch.bool)
        best, best_rate = torch.zeros_like(h.mT), torch.zeros_like(weights[:, 0])
        for _ in range(min(h.shape[-2:])):
            strength = squared(left).sum(-1) * ~served
            user = (weights * strength.log1p()).argmax(-1, keepdim=True)
            served = (
                served.scatter(1, user, strength.gather(1, user) > 1e-10 * squared(h).sum((1, 2)).unsqueeze(-1))
                | served
            )
            axis = normalized(left.take_along_dim(user.unsqueeze(-1), 1))
            left = left - (left @ axis.mH) * axis

            beams = torch.linalg.pinv(h * served.unsqueeze(-1)) * served.unsqueeze(-2)
            cost = squared(beams).sum(-2).masked_fill(~served, torch.inf)  # the power that an SNR of 1 takes
            snr = _water_filling(cost, weights) / cost
            rate = (weights * snr.log1p()).sum(-1)
            best = torch.where((rate > best_rate).view(-1, 1, 1), beams * snr.sqrt().unsqueeze(-2), best)
            best_rate = torch.maximum(rate, best_rate)
        return normalized(best).to(received.dtype)


def _water_filling(cost: Tensor, weights: Tensor) -> Tensor:
    """The powers max(level weights - cost, 0) that sum to 1. The right level is the lowest of the candidates."""
    order = (cost / weights).argsort(-1)
    level = ((1 + cost.gather(-1, order).cumsum(-1)) / weights.gather(-1, order).cumsum(-1)).amin(-1, keepdim=True)
    return (level * weights - cost).nan_to_num(0, 0, 0).clamp_min(0)


class NoSurface(Stage):
    """v = 0, so that only the direct links are left. It is the baseline of what a surface is worth."""

    features, chooses_precoder = Feature.ALL, False

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return fixed_answer(links, links.point(links.direct.new_zeros(len(links), links.elements)), history)
