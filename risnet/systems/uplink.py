"""Uplink-downlink duality, which turns the choice of a precoder into the choice of K powers.

Let the users send to the base station with powers q that sum to 1, and let it listen through MMSE filters. Those
filters, used as beams, give the downlink the same SINRs at the same total power. Every best precoder is of that kind.
"""

import torch
from torch import Tensor

from risnet.runner.loop import block
from risnet.support.phasors import squared
from risnet.systems.rates import by_user, cross_only, own_blocks


def error_covariance(sent: Tensor) -> Tensor:
    """E = (I + S S^H)^-1, that of the base station's MMSE filters, for what arrives from the users' streams, S."""
    gram = sent @ sent.mH
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse: Tensor = torch.linalg.inv_ex(gram * (1 + 1e-13 * identity) + identity).inverse  # 1e-13 outweighs rounding
    return inverse


class Uplink:
    """For H, `[B, K, M]` in units of the noise, and `powers` q, `[B, K]`. The K x K work is in double precision.

    With S = sqrt(q) H, the filters' error covariance is E = (I + S S^H)^-1, and 1 + SINR_k = 1 / E[k, k]. Where a user
    has several `antennas`, so many rows in a row are its streams. It decodes them one after the other.
    """

    def __init__(self, received: Tensor, powers: Tensor, antennas: int = 1) -> None:
        self.antennas = antennas
        self.dtype, self.powers = received.dtype, powers.double().clamp_min(1e-20)
        self.amplitudes = self.powers.sqrt().unsqueeze(-1)
        self.received = received.to(torch.complex128)
        self.sent = self.amplitudes * self.received
        self.error = error_covariance(self.sent)
        self.filters = self.error @ self.sent  # [B, K, M], conjugated
        self.mse = self.error.diagonal(dim1=-2, dim2=-1).real.clamp_min(1e-300)

    @property
    def sinr(self) -> Tensor:
        """`[B, K]`. 1 - E[k, k] is taken from the filters, where it does not cancel at low SNR."""
        return (self.filters * self.sent.conj()).real.sum(-1).clamp_min(1e-300) / self.mse

    def slopes(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of sum_k weights[k] log(1 + SINR_k) in conj(H), and in log q."""
        in_sent = self.error @ ((weights / self.mse).unsqueeze(-1) * self.filters)
        return (self.amplitudes * in_sent).to(self.dtype), (in_sent * self.sent.conj()).real.sum(-1)

    def beams(self) -> tuple[Tensor, Tensor]:
        """The filters as unit beams, `[B, M, K]`, and the power `[B, K, K]` that user k gets from beam j."""
        filters, size = self.filters, self.antennas
        if size > 1:
            factor = torch.linalg.cholesky_ex(own_blocks(self.error, size)).L
            filters = torch.linalg.solve_triangular(factor, by_user(filters, size), upper=False).flatten(-3, -2)
        beams = (filters * (squared(filters).sum(-1, keepdim=True) + 1e-200).rsqrt()).mH
        coupling = squared(self.received @ beams)
        if size > 1:  # a stream does not hear its own user's later ones
            stream = torch.arange(coupling.shape[-1], device=coupling.device)
            coupling = coupling * ~((stream[:, None] < stream) & (stream[:, None] // size == stream // size))
        return beams, coupling

    def precoder(self) -> Tensor:
        """`[B, M, K]`: the beams, with the powers p that solve p_k = ratio_k (interference_k + 1)."""
        beams, coupling = self.beams()
        cross = cross_only(coupling)
        ratio = self.powers / ((self.powers.unsqueeze(-2) @ cross).squeeze(-2) + 1)  # SINR_k over user k's own gain
        system = torch.diag_embed(torch.ones_like(ratio)) - ratio.unsqueeze(-1) * cross
        powers = torch.linalg.solve_ex(system, ratio.unsqueeze(-1)).result.squeeze(-1)
        return self.scaled(beams, powers)

    def scaled(self, beams: Tensor, powers: Tensor) -> Tensor:
        """The beams at shares `powers` of the total power."""
        powers = powers.nan_to_num(1, 1, 1).clamp_min(1e-30)
        return (beams * (powers / powers.sum(-1, keepdim=True)).sqrt().unsqueeze(-2)).to(self.dtype)


@block
def max_min_precoder(received: Tensor, rounds: int = 8) -> Tensor:
    """The precoder of the highest minimum SINR, after Schubert and Boche (2004).

    For fixed beams, the powers that level the SINRs are a Perron vector. The uplink's give better beams, and a few
    rounds reach the optimum.
    """
    uplink_powers = torch.full_like(received.real[..., 0], 1 / received.shape[-2])
    for _ in range(rounds):
        uplink = Uplink(received, uplink_powers)
        beams, coupling = uplink.beams()
        uplink_powers = _levelling_powers(coupling.mT)
    return uplink.scaled(beams, _levelling_powers(coupling))


def _levelling_powers(coupling: Tensor) -> Tensor:
    """p / SINR = (cross p + sum(p)) / own. A user with no path is given no power."""
    own = coupling.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    matrix = torch.where(own > 1e-100, (cross_only(coupling) + 1) / own.clamp_min(1e-100), 1e-200)
    for _ in range(16):  # the shift by the identity damps the other eigenvalues of the same size
        matrix = matrix / matrix.amax((-2, -1), keepdim=True)
        matrix = matrix @ matrix + 1e-6 * matrix
    vector = matrix.sum(-1)
    return vector / vector.sum(-1, keepdim=True)
