"""Which pairs a surface should serve, if it is too small to serve them all. This is an estimate, without any search."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risnet.runner.loop import block
from risnet.support.phasors import squared
from risnet.support.products import inverse_of_lower
from risnet.systems.links import Links
from risnet.systems.rates import powers

OPEN_PAIRS = 10  # every subset of so many pairs is rated

# These were fitted on generated channels, so that the subset with the best estimate reaches the highest rate.
COST_OF_LOST_SIGNAL = 1.4  # the exponent on the share of a signal that survives the nulls
SIGNAL_GAIN = 19.0  # the factor on a signal's even share of the surface
LEAK_AT_FULL_LOAD = 2.7e-4  # the share of the interference that stays, if the nulls use up all elements
LEAK_EXPONENT = 10.6  # how fast that share grows with the load


@dataclass(frozen=True)
class _Estimate:
    """What it gains and costs to serve each pair. All are `[B, K]`, except `log_kept`."""

    weights: Tensor
    signal: Tensor  # if the pair had the surface to itself
    interference: Tensor  # if nothing were cancelled
    load: Tensor  # the share of the elements that a null at its receiver uses up
    log_kept: Tensor  # [B, K, K]: the share of the signal of pair j that survives the null at receiver k, as a log

    @staticmethod
    def of(links: Links) -> "_Estimate":
        users, elements = links.users, links.elements
        rows, direct = (part.unflatten(1, (users, users - 1)) for part in links.interfering())
        desired = links.desired()
        own, cross = squared(desired).sum(-1), squared(rows).sum(-1)

        # Each receiver's null is soft, so links that are weak or alike use up fewer elements.
        softness = users / elements + 3e-5 * cross
        whitener = inverse_of_lower(torch.linalg.cholesky_ex(rows @ rows.mH + softness.diag_embed()).L)
        equations = 2 * (1 - softness * squared(whitener).sum(-2)).sum(-1)
        against_direct = squared(whitener @ direct.unsqueeze(-1)).sum((-2, -1))  # the least |v|^2 that cancels them
        overlaps = (rows.flatten(1, 2) @ desired.mH).unflatten(1, (users, users - 1))
        lost = squared(whitener @ overlaps).sum(-2) / (own.unsqueeze(1) + 1e-30)

        own_direct, cross_direct = powers(links.direct)
        return _Estimate(
            links.weights,
            signal=SIGNAL_GAIN * elements * own + own_direct,
            interference=cross.sum(-1) + cross_direct,
            load=(equations.clamp_min(0) + against_direct) / elements,
            log_kept=(1 - lost).clamp_min(1e-6).log(),
        )

    def sum_rates(self, served: Tensor) -> Tensor:
        """`[B, S]`, in nats, for the subsets `[B, S, K]` of ones and zeros."""
        kept = (COST_OF_LOST_SIGNAL * served @ self.log_kept).exp()
        signal = self.signal.unsqueeze(1) * kept / served.sum(-1, keepdim=True)
        leak = LEAK_AT_FULL_LOAD * (served @ self.load.unsqueeze(-1)) ** LEAK_EXPONENT
        leak = leak.clamp(max=SIGNAL_GAIN)  # at the worst, nothing is cancelled and nothing is gained
        rates = (signal / (1 + leak * self.interference.unsqueeze(1))).log1p()
        return (served * self.weights.unsqueeze(1) * rates).sum(-1)


@block
def likely_subsets(links: Links, most: int) -> Tensor:
    """`[B, S, K]`: the `most` subsets of the pairs that promise the highest sum rates, the best first.

    A pair that is served has a 1, and any other a 0. A few pairs may have fewer subsets than that.
    """
    with torch.no_grad():
        estimate = _Estimate.of(links)
        subsets = _candidates(estimate)
        best = estimate.sum_rates(subsets).topk(min(most, subsets.shape[1])).indices
        return subsets.gather(1, best.unsqueeze(-1).expand(-1, -1, links.users))


def _candidates(estimate: _Estimate) -> Tensor:
    """Every subset. Of many pairs, only the `OPEN_PAIRS` nearest to the line between served and unserved may vary."""
    weights = estimate.weights
    users, open_pairs = weights.shape[-1], min(weights.shape[-1], OPEN_PAIRS)
    numbers = torch.arange(users, device=weights.device)
    place = numbers.expand_as(weights)  # among the open pairs; those before them are served, and those after are not
    if users > open_pairs:
        alone = estimate.sum_rates(torch.ones_like(weights).diag_embed())
        rank = alone.argsort(descending=True).argsort()
        strongest = (rank.unsqueeze(1) <= numbers.unsqueeze(-1)).to(weights)
        line = estimate.sum_rates(strongest).argmax(-1, keepdim=True) + 1
        place = rank - (line - open_pairs // 2).clamp(0, users - open_pairs)

    codes = torch.arange(1, 2**open_pairs, device=weights.device).unsqueeze(-1)
    bits = (codes >> place.clamp(0, open_pairs).unsqueeze(1)) & 1
    return (bits | (place < 0).unsqueeze(1)).to(weights)
