"""A downlink as its dual uplink, in which gradient steps work at any SNR.

A fixed precoder pins the nulls, and so leaves the phases hardly any room. Here the base station's filters follow the
phases by themselves. What is left to choose is how each user sends: a matrix T of A x A, with one antenna an amplitude.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from risnet.runner.loop import block
from risnet.support.phasors import squared
from risnet.systems.downlink import DownlinkModel
from risnet.systems.model import Pullback, normalized
from risnet.systems.rates import by_user, log_determinant, own_blocks, times_blocks
from risnet.systems.uplink import Uplink, error_covariance

# With more streams than antennas, I + S S^H is singular in double precision from an SNR of about 1e16 on. But the best
# precoder has long stopped changing by then, so it is sought at this SNR at most.
CROWDED_SNR = 1e11


@dataclass(frozen=True)
class DualModel(DownlinkModel):
    """Its "precoder" is the users' T, stacked as `[..., K A, A]`, at norm 1. The work is in double precision."""

    name, is_dual, has_a_dual = "a dual uplink", True, False
    antennas: int = 1

    def precoder_shape(self, receivers: int, senders: int) -> tuple[int, int]:
        return receivers, self.antennas

    def initial_precoder(self, received: Tensor) -> Tensor:
        """Every antenna sends a stream of its own, at equal power."""
        one = torch.eye(self.antennas, dtype=received.dtype, device=received.device)
        return normalized(one.tile(received.shape[-2] // self.antennas, 1)).expand(*received.shape[:-1], -1)

    def linearize(self, received: Tensor, precoder: Any) -> tuple[Tensor, Pullback]:
        """With S = T H and E = (I + S S^H)^-1, user k's rate is -log det of its block of E."""
        size, h, sending = self.antennas, received.to(torch.complex128), precoder.to(torch.complex128)
        sent = times_blocks(by_user(sending, size), h)
        error = error_covariance(sent)
        own = error.diagonal(dim1=-2, dim2=-1).real.clamp_min(1e-300) if size == 1 else own_blocks(error, size)

        def pullback(shares: Tensor) -> tuple[Tensor, Any]:
            shares = shares.double() * (2 / math.log(2))
            if size == 1:
                pull = (error @ ((shares / own).unsqueeze(-1) * (error @ sent))).conj_physical()
                on_received, on_sending = sending * pull, (pull * h).sum(-1, keepdim=True)
            else:
                weighted = torch.linalg.inv_ex(own).inverse * shares[..., None, None]
                pull = by_user(error @ times_blocks(weighted, error @ sent), size).conj_physical()
                on_received = (by_user(sending, size).mT @ pull).flatten(-3, -2)
                on_sending = (pull @ by_user(h, size).mT).flatten(-3, -2)
            return on_received.to(received.dtype), on_sending.to(received.dtype)

        rates = -own.log2() if size == 1 else -log_determinant(own)
        return rates.to(received.dtype.to_real()), pullback

    @block
    def to_downlink(self, received: Tensor, sending: Tensor) -> Tensor:
        """The precoder, `[..., M, K A]`, that gives every user at least the same rate at the same power."""
        sending = sending.to(torch.complex128)
        powers = squared(sending).sum(-1) + 1e-40
        filters = by_user(sending * powers.rsqrt().unsqueeze(-1), self.antennas)
        rows = times_blocks(filters, received.to(sending.dtype))
        return Uplink(rows, powers, self.antennas).precoder().to(received.dtype)

    @torch.no_grad()
    @block
    def from_downlink(self, received: Tensor, precoder: Tensor, weights: Tensor) -> Tensor:
        """The way back, which is exact at a maximum of the weighted sum rate: each user sends by its MMSE filter."""
        size, gains = self.antennas, (received @ precoder).to(torch.complex128)
        identity = torch.eye(size, dtype=gains.dtype, device=gains.device)
        heard, signal = by_user(gains, size), own_blocks(gains, size)
        filters = torch.linalg.solve_ex(identity + heard @ heard.mH, signal).result
        factor = torch.linalg.cholesky_ex(identity * (1 + 1e-14) - signal.mH @ filters).L
        sending = torch.linalg.solve_triangular(factor, filters.mH, upper=False) * weights.sqrt()[..., None, None]
        sending = normalized(sending.flatten(-3, -2).nan_to_num(0, 0, 0))
        return normalized(sending + 1e-3 * self.initial_precoder(gains)).to(received.dtype)  # silence has no gradient
