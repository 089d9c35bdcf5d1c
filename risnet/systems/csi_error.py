"""Imperfect channel knowledge: the error model, and what an estimate says about the true channel."""

from dataclasses import replace

import torch
from torch import Tensor

from risnet.support import combinations
from risnet.support.checks import number
from risnet.support.combinations import check_combination
from risnet.support.phasors import squared
from risnet.support.randomness import Seed, as_generator, gaussian
from risnet.support.threads import one_thread
from risnet.surfaces.paths import Cascade
from risnet.systems.links import Links, Origin
from risnet.systems.rank_one import rank_one
from risnet.systems.system import AnySystem


@one_thread()
def with_csi_error(channel: AnySystem, csi_error: float, generator: Seed = 0) -> AnySystem:
    """An estimate of `channel`, as a cascaded channel.

    Each entry of a cascaded or direct link gets an independent complex Gaussian error, whose variance is
    `csi_error` times that link's mean entry power. A direct link has one entry, so that is its own power.
    """
    check_combination(combinations.CSI_ERROR, *channel.features[1:])
    deviation, rng = number("csi_error", csi_error, 0) ** 0.5, as_generator(generator)

    def blur(link: Tensor) -> Tensor:
        size = torch.linalg.vector_norm(link.to(torch.complex128), dim=-1, keepdim=True) / link.shape[-1] ** 0.5
        return link + (deviation * size * gaussian(link.shape, rng).to(link.device)).to(link.dtype)

    direct = None if channel.direct is None else blur(channel.direct.unsqueeze(-1)).squeeze(-1)
    return channel.with_paths(blur(channel.cascaded), direct)


def expected_links(estimate: Links, csi_error: float, reflectance: float = 1.0) -> Links:
    """The links to maximize rates on, given an estimate with the error of `with_csi_error`.

    The best guess of a link whose error has the relative power e is the estimate over 1 + e. Whatever v is,
    the rest of an interfering link leaks e times the guess's energy, which counts as noise. Scaling all
    gains by 1 + e changes no SINR, so the estimate is kept and the noise is scaled instead. Lossy elements leak
    less, by their `reflectance`.
    """
    dense, error = estimate.dense(), torch.full_like(estimate.weights[..., :1], csi_error)
    if isinstance(estimate.paths, Cascade) and min(estimate.users, estimate.senders) > 1:
        dense, error = (x.unflatten(0, error.shape[:-1]) for x in _denoise(dense.flatten(0, -4), csi_error))
        channel = estimate.channel()
        send, hear = channel.amplitudes()
        paths = (dense / (hear * send.mT).unsqueeze(-1).clamp_min(1e-300)).to(dense.dtype)
        estimate = replace(
            estimate,
            paths=Cascade(dense),
            origin=Origin((channel.with_paths(paths, channel.direct),), torch.arange(len(dense), device=dense.device)),
        )
    leakage = reflectance * error.unsqueeze(-1) * squared(dense).sum(-1) + csi_error * squared(estimate.direct)
    return estimate.with_noise((1 + error) ** 2 + estimate.model.leakage(leakage))


def _denoise(cascaded: Tensor, csi_error: float) -> tuple[Tensor, Tensor]:
    """The estimate with less error, and the relative error `[B, 1]` that is left.

    An element's K x J paths are rx tx^T, of rank one. Only K + J - 1 of the error's K J dimensions look like
    that, so a rank-one fit removes the others. It is used only for the samples whose misfit is about what
    the error explains; others were not made this way, or were fitted already.
    """
    users, senders = cascaded.shape[1:3]
    power = squared(cascaded).mean(-1, keepdim=True) + 1e-30
    scale = power.mean(1, keepdim=True).sqrt() * (power.mean(2, keepdim=True) / power.mean((1, 2), keepdim=True)).sqrt()
    paths = cascaded / scale  # the error is now about equally strong on all links
    fit, kept = torch.mul(*rank_one(paths, rounds=6)), (users + senders - 1) / (users * senders)
    misfit = squared(paths - fit).sum((1, 2, 3)) / (squared(paths).sum((1, 2, 3)) + 1e-30)
    ratio = misfit / ((1 - kept) * csi_error / (1 + csi_error))
    trusted = (ratio > 0.4) & (ratio < 1.4)
    error = torch.where(trusted, kept * csi_error, csi_error).to(misfit.dtype).unsqueeze(-1)
    return torch.where(trusted.view(-1, 1, 1, 1), fit * scale, cascaded), error
