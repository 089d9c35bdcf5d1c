"""Neighbouring subcarriers are nearly alike, so the links of a whole band are mixes of a few taps."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from risnet.surfaces.paths import Stack
from risnet.systems.links import Links

PROBES, MOST_TAPS = 64, 48
LEFT_OUT = 1e-6  # the most of the links' power that the taps may miss; about what single precision can tell


@dataclass(frozen=True)
class Taps:
    """Paths for one receiver and one sender on C channels: a[c] = sum_r mixes[c, r] taps[r]."""

    mixes: Tensor  # [B, C, R]
    taps: Tensor  # [B, R, N]
    is_linear: ClassVar[bool] = True

    @property
    def elements(self) -> int:
        return self.taps.shape[-1]

    def reflect(self, v: Tensor) -> Tensor:
        return (v @ self.taps.mT @ self.mixes.mT).view(len(v), -1, 1, 1)

    def combine(self, weights: Tensor) -> Tensor:
        return weights.view(len(weights), 1, -1) @ self.mixes @ self.taps

    def scaled(self, factor: Tensor) -> Self:
        return replace(self, mixes=self.mixes * factor.squeeze(-1))

    def dense(self) -> Tensor:
        return self.desired().unsqueeze(-2)

    def desired(self) -> Tensor:
        return (self.mixes @ self.taps).unsqueeze(-2)


def as_taps(links: Links) -> Links:
    """One link on many channels in that form, if a few taps hold it to single precision. Else the links as they are."""
    is_one_link = links.direct.shape[-2:] == (1, 1) and isinstance(links.paths, Stack) and not links.model.has_precoder
    if not is_one_link or links.channels < 4 * PROBES or links.direct.dtype != torch.complex64:
        return links
    dense = links.dense().flatten(1, 3)
    probes = dense[:, torch.linspace(0, links.channels - 1, PROBES, device=dense.device).long()].to(torch.complex128)
    powers, axes = torch.linalg.eigh(probes @ probes.mH)
    kept = powers > 1e-3 * LEFT_OUT * powers[:, -1:]
    count = int(kept.sum(-1).max())
    if not 0 < count <= MOST_TAPS:
        return links
    taps = ((axes * torch.where(kept, powers, torch.inf).rsqrt().unsqueeze(-2))[..., -count:].mH @ probes).to(
        dense.dtype
    )
    mixes = dense @ taps.mH
    held, whole = (torch.view_as_real(x).flatten(2).norm(dim=-1).double().square().sum(-1) for x in (mixes, dense))
    paths: Any = Taps(mixes, taps)
    return replace(links, paths=paths) if (held >= (1 - LEFT_OUT) * whole).all() else links
