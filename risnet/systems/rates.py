"""Rates and their gradients, as functions of K x K gains in units of the noise."""

import math

import torch
from torch import Tensor

from risnet.support.blocks import made_once
from risnet.support.phasors import squared


def powers(gains: Tensor) -> tuple[Tensor, Tensor]:
    """Each receiver's signal and interference power, `[..., K]`, from scaled gains.

    The interference is summed over j != k: total minus signal would cancel to noise in a deep null.
    """
    received = squared(gains)
    return received.diagonal(dim1=-2, dim2=-1), cross_only(received).sum(-1)


def rates_of(gains: Tensor) -> Tensor:
    """Each receiver's rate, `[..., K]`, from scaled gains."""
    signal, interference = powers(gains)
    return torch.log1p(signal / (interference + 1)) / math.log(2)


def max_isr_db_of(gains: Tensor, unknown: Tensor | float = 0.0) -> Tensor:
    """The worst ISR in dB, from scaled gains and the scaled interference that they do not show."""
    signal, interference = powers(gains)
    if isinstance(unknown, Tensor):
        interference = interference + unknown
    return 10 * (interference.clamp_min(1e-30).log10() - signal.clamp_min(1e-30).log10()).amax(-1)


def by_link(own: Tensor, cross: Tensor) -> Tensor:
    """`[..., K, K]` with own[k] on the diagonal and cross[k] on the rest of row k."""
    return torch.where(own_links(own), own.unsqueeze(-1), cross.unsqueeze(-1))


def rate_slopes(gains: Tensor, weights: Tensor) -> Tensor:
    """The gradient of sum_k weights[k] rate[k] in the gains; `Links.adjoint` carries it back to v.

    With D = interference + 1 and T = signal + D, the slope is 2 gain / (T ln 2) for a desired link and
    2 gain (1/T - 1/D) / ln 2 for an interfering one.
    """
    signal, interference = powers(gains)
    own = (2 / math.log(2)) * weights / (signal + interference + 1)
    return gains * by_link(own, -own * signal / (interference + 1))


def own_links(like: Tensor) -> Tensor:
    """The mask `[K, K]` of the desired links, where K is the last size of `like`."""
    return _diagonal(like.shape[-1], like.device)


@made_once
def _diagonal(size: int, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=torch.bool, device=device)


def cross_only(by_link: Tensor) -> Tensor:
    """A quantity `[..., K, K]` for each link, with zeros in place of the desired links'."""
    return by_link.masked_fill(own_links(by_link), 0)


def by_user(rows: Tensor, antennas: int) -> Tensor:
    """`[..., K A, J]` as `[..., K, A, J]`."""
    return rows.unflatten(-2, (-1, antennas))


def own_blocks(matrix: Tensor, antennas: int) -> Tensor:
    """`[..., K, A, A]`: the blocks along the diagonal of `[..., K A, K A]`."""
    return by_user(matrix, antennas).unflatten(-1, (-1, antennas)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def times_blocks(blocks: Tensor, rows: Tensor) -> Tensor:
    """Each user's block of `[..., K, A, A]` times its rows of `[..., K A, J]`."""
    if blocks.shape[-1] == 1:
        return blocks.squeeze(-1) * rows
    return (blocks @ by_user(rows, blocks.shape[-1])).flatten(-3, -2)


def log_determinant(matrices: Tensor) -> Tensor:
    """To the base 2, of positive definite matrices."""
    return 2 * torch.linalg.cholesky_ex(matrices).L.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1)
