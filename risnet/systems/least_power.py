"""The least power at which a downlink gives every user a target SINR, from its dual uplink."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from risnet.runner.loop import block
from risnet.support.blocks import is_readable, usually
from risnet.support.phasors import squared
from risnet.surfaces.paths import Paths
from risnet.systems.model import Pullback, SystemModel
from risnet.systems.rates import by_link, cross_only
from risnet.systems.uplink import Uplink

OUT_OF_REACH = 1e15  # times the base station's power; it stands for targets that no power meets
USUAL_ROUNDS = 10  # after which the powers have nearly always settled; a replayed block takes them all


@dataclass(frozen=True)
class LeastPower(SystemModel):
    """The precoder follows from the targets, so a point holds none. In place of a rate, a user has minus its power."""

    name, is_dual = "the least power", True
    targets: Tensor  # [..., K], SINRs
    exact: bool = False  # whether to find the powers to the last digits, and not just well enough for a search

    def desired(self, paths: Paths) -> Tensor:
        return paths.from_sender(0)

    def solve(self, received: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The precoder; the uplink's powers q, and their price q / target; all in double precision.

        For fixed beams, the powers that meet the targets solve a linear system. The uplink's give better beams. That
        is Newton's method, so the last change of q is far above the error that is left. For the same reason, autograd
        need only see the last two rounds.
        """
        h, targets = received.to(torch.complex128), self.targets.double()
        rounds, tolerance = (200, 1e-7) if self.exact else (USUAL_ROUNDS, 1e-2)
        with torch.no_grad():
            powers = targets * (1 + targets) / (squared(h).sum(-1) + 1e-30)
            for done in range(rounds):
                before, (powers, beams, cross, own) = powers, _round(h, targets, powers)
                if (is_readable() or done >= USUAL_ROUNDS) and usually((powers - before).abs() <= tolerance * powers):
                    break
        if self.exact or (torch.is_grad_enabled() and (h.requires_grad or targets.requires_grad)):
            powers, beams, cross, own = _round(h, targets, _round(h, targets, powers)[0])
        sent, reached = _meeting(targets / own, cross)
        sent = torch.where(reached, sent, OUT_OF_REACH).clamp(1e-300, OUT_OF_REACH)
        price = (1 + (powers.unsqueeze(-2) @ cross).squeeze(-2)) / own
        return beams * sent.sqrt().unsqueeze(-2), powers * reached, price * reached

    def linearize(self, received: Tensor, precoder: Any) -> tuple[Tensor, Pullback]:
        """q is the multiplier of each user's constraint, |signal|^2 / target - interference >= 1."""
        best, powers, price = self.solve(received)

        def pullback(shares: Tensor) -> tuple[Tensor, Any]:
            pull = 2 * (received.to(best.dtype) @ best).conj() * by_link(price, -powers) @ best.mT
            return (shares[..., :1, None] * pull).to(received.dtype), None

        used = squared(best).sum(-2).masked_fill((powers == 0) & (self.targets > 0), OUT_OF_REACH)
        return -used.to(received.dtype.to_real()), pullback


@block
def _round(h: Tensor, targets: Tensor, powers: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The uplink's next powers; the beams; and what each user gets from the others' beams, and from its own.

    Where no powers meet the targets with those beams, they take a plain step up.
    """
    beams, coupling = Uplink(h, powers).beams()
    cross, own = cross_only(coupling), coupling.diagonal(dim1=-2, dim2=-1) + 1e-30
    exact, reached = _meeting(targets / own, cross.mT)
    price = (1 + (powers.unsqueeze(-2) @ cross).squeeze(-2)) / own
    return torch.where(reached, exact, (targets * price).clamp(max=OUT_OF_REACH)), beams, cross, own


def _meeting(ratio: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """The powers p = ratio (cross p + 1), and `[..., 1]` whether they exist."""
    system = torch.diag_embed(torch.ones_like(ratio)) - ratio.unsqueeze(-1) * cross
    powers = torch.linalg.solve_ex(system, ratio.unsqueeze(-1)).result.squeeze(-1)
    return powers, ((powers >= -1e-12 * ratio.amax(-1, keepdim=True)) & (powers < OUT_OF_REACH)).all(-1, keepdim=True)
