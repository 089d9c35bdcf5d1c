"""Round a null to single precision without losing it."""

import torch
from torch import Tensor

from risnet.support.phasors import squared
from risnet.systems.links import Links
from risnet.systems.rates import by_link, powers

MOVES = 200
LARGEST_MOVE = 3e-7  # from the plainly rounded value, so that the modulus stays 1 to single precision


def round_keeping_null(links: Links, v: Tensor) -> Tensor:
    """v as complex64, with rounding errors that cancel at the receivers. `links` and v are in double precision.

    Where the links are nearly dependent, a null leaves a pair only about 1e-5 of its signal, and the errors of
    plain rounding leak more than -60 dB of that. So the real and imaginary parts are nudged, one at a time
    and by a few units in the last place, to lower the sum of the ISRs.
    """
    links = links.around(v)
    gains = links.gains(v)
    reach = powers(gains)[0].clamp_min(1e-60).rsqrt()
    weights = by_link(torch.zeros_like(reach), reach).flatten(1)
    rows = links.dense().flatten(1, 2) * weights.unsqueeze(-1)
    effects = torch.stack([rows.mT, 1j * rows.mT], 2).flatten(1, 2)  # [B, 2N, K * K], by real part of v
    energy = squared(effects).sum(-1).clamp_min(1e-300)
    effects = torch.view_as_real(effects).flatten(2)

    rounded = v.to(torch.complex64).to(v.dtype)
    leakage = torch.view_as_real(links.gains(rounded).flatten(1) * weights).flatten(1).unsqueeze(1)
    plain = parts = torch.view_as_real(rounded).flatten(1)
    for _ in range(MOVES):
        slope = (leakage @ effects.mT).squeeze(1)
        change = (parts - slope / energy).clamp(plain - LARGEST_MOVE, plain + LARGEST_MOVE).float() - parts
        loss, best = (change * (2 * slope + change * energy)).min(-1, keepdim=True)
        if not (loss < 0).any():
            break
        change = change.gather(1, best) * (loss < 0)
        parts = parts.scatter_add(1, best, change)
        leakage = leakage + change.unsqueeze(-1) * effects.take_along_dim(best.unsqueeze(-1), 1)
    return torch.view_as_complex(parts.float().unflatten(1, (-1, 2)))
