"""Each link on its own: a linear model whose design, the patterns, is the same for all links."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from risnet.support.eigen import eigh
from risnet.support.phasors import squared

POOL = 10.0  # frames' worth of weight that all links together have in one link's calibration
LOW = 2.0  # the factor by which a variance may be too low before the calibration raises it


def has_arrived(measured: Tensor) -> Tensor:
    """`[...]`: which frames `[..., K, J]` are not lost."""
    values = measured.flatten(-2)
    return values.isfinite().all(-1) & (values != 0).any(-1)


@dataclass(frozen=True)
class Frames:
    """Frames, in units of their error. A lost frame is all zeros, and so says nothing."""

    patterns: Tensor  # [B, F, N]
    measured: Tensor  # [B, F, K, J]
    arrived: Tensor  # [B, F]

    @classmethod
    def of(cls, patterns: Tensor, measured: Tensor, deviation: Tensor) -> Self:
        """From frames in physical units. One that is all zeros, or has a value that is not finite, is lost."""
        arrived = has_arrived(measured)
        scaled = torch.where(arrived[..., None, None], measured / deviation.unsqueeze(1).to(measured.real), 0)
        return cls(patterns * arrived.unsqueeze(-1), scaled, arrived)

    def only(self, kept: Tensor) -> Self:
        """With the frames outside the mask `kept` lost."""
        if kept.all():
            return self
        return type(self)(
            self.patterns * kept.unsqueeze(-1), self.measured * kept[..., None, None], self.arrived & kept
        )

    def over(self, scale: Tensor) -> Self:
        """In units that are `scale`, `[B]`, times as large."""
        return replace(self, measured=self.measured / scale.view(-1, 1, 1, 1))

    def then(self, later: Self) -> Self:
        """These frames, and the `later` ones."""
        return type(self)(*(torch.cat(pair, 1) for pair in zip(vars(self).values(), vars(later).values(), strict=True)))


@dataclass(frozen=True)
class Regression:
    """The frames, turned so that each says one independent thing: heard[l, i] = strength[i] axes[i] . a[l] + error.

    Nothing is assumed of a direct link. It takes up the mean over the frames, and the rest goes to the surface.
    """

    axes: Tensor  # [B, min(F, N), N], orthonormal or zero
    strength: Tensor  # [B, 1, min(F, N)]
    heard: Tensor  # [B, K * J, min(F, N)]
    mean_pattern: Tensor  # [B, N]; zero without direct links, like the next two
    mean_gain: Tensor  # [B, K * J]
    mean_variance: Tensor  # [B, 1]
    by_frame: Tensor  # [B, F, min(F, N)]: each frame's share in `heard`
    unexplained: Tensor  # [B, K * J, F]: the part of the frames that no links can cause, which is noise alone
    unexplained_share: Tensor  # [B, 1, F]: its variance, for errors of variance 1
    constant: Tensor  # [B, F, 1]: what a direct link of 1 adds to each frame
    whitener: Tensor | None  # [B, F, F]: under drift, what has made the frames' errors independent
    known_power: Tensor | None = None  # patterns that aim at the links mislead `power`

    @classmethod
    def of(cls, record: Frames, direct: Tensor, wander: Tensor | None = None) -> Self:
        """`direct`, `[B]`, says which samples have direct links.

        `wander`, `[B]`, is the variance by which a cascaded entry moves from one frame to the next. Patterns that
        all samples share may have a batch of 1.
        """
        patterns, measured = record.patterns.to(torch.complex128), record.measured.flatten(2).to(torch.complex128)
        constant, (frames, elements) = record.arrived.unsqueeze(-1).to(patterns.dtype), patterns.shape[1:]
        whitener = None
        if wander is not None:  # old frames saw another channel, so their errors are larger, and related
            age = torch.arange(frames, 0, -1, device=patterns.device)
            covariance = (patterns @ patterns.mH) * torch.minimum(age, age.unsqueeze(-1)) * wander.view(-1, 1, 1)
            factor = torch.linalg.cholesky_ex(covariance + torch.diag_embed(torch.ones_like(constant[..., 0]))).L
            identity = torch.eye(frames, dtype=factor.dtype, device=factor.device)
            whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
            patterns, measured, constant = (whitener @ x for x in (patterns, measured, constant))
        direct = direct[:1] if len(patterns) == 1 and (direct == direct[0]).all() else direct
        variance = direct.unsqueeze(-1) / squared(constant).sum(1).clamp_min(1e-3)
        mean_pattern, mean_gain = ((constant.mH @ x) * variance.unsqueeze(-1) for x in (patterns, measured))
        patterns, measured = patterns - constant * mean_pattern, measured - constant * mean_gain

        wide = frames < elements
        values, vectors = eigh(patterns @ patterns.mH if wide else patterns.mH @ patterns)
        seen = values > 1e-10 * squared(record.patterns).sum((1, 2)).unsqueeze(-1)
        strength = (torch.where(seen, values, 1).sqrt() * seen).unsqueeze(1)
        inverse = _inverse_or_zero(strength)
        if wide:
            axes, by_frame = inverse.mT * (vectors.mH @ patterns), vectors * seen.unsqueeze(1)
        else:
            axes, by_frame = vectors.mH * seen.unsqueeze(-1), patterns @ vectors * inverse
        shared = by_frame[0] if len(by_frame) == 1 else by_frame
        heard = measured.mT @ shared.conj()
        unexplained = (measured.mT - heard @ shared.mT) * record.arrived.unsqueeze(1)
        share = record.arrived.double() - squared(by_frame).sum(-1) - squared(constant[..., 0]) * variance
        share = (share * (share > 1e-7)).unsqueeze(1)

        dtype = record.measured.dtype
        parts = (
            axes,
            strength,
            heard,
            mean_pattern[:, 0],
            mean_gain[:, 0],
            variance,
            by_frame,
            unexplained,
            share,
            constant,
        )
        converted = (x.to(dtype if x.is_complex() else dtype.to_real()).resolve_conj() for x in parts)
        batched: Any = [x.expand(len(heard), *x.shape[1:]) for x in converted]
        return cls(*batched, whitener=whitener)  # type: ignore[misc]

    @property
    def _matrix(self) -> Tensor:
        """The axes; once, if all samples share them, since one large product is far faster than many small ones."""
        return self.axes[0] if self.axes.stride(0) == 0 else self.axes

    @property
    def inverse_strength(self) -> Tensor:
        """Zero along an axis of which the frames say nothing."""
        return _inverse_or_zero(self.strength)

    def power(self) -> Tensor:
        """`[B, K * J, 1]`: each link's mean entry power, as far as the frames tell."""
        if self.known_power is not None:
            return self.known_power
        weight = (self.strength**2).clamp(max=self.axes.shape[-1] / 4)  # repeats of a pattern count as few
        energy = weight / self.strength.clamp_min(1e-6) ** 2 * (squared(self.heard) - 1)
        total = weight.sum(-1, keepdim=True).clamp_min(1e-6)
        floor = (self.strength > 0).sum(-1, keepdim=True).clamp_min(1).sqrt() / total.clamp_min(1)
        return torch.maximum(energy.sum(-1, keepdim=True) / total, floor / 2)

    def missed(self, mean: Tensor) -> Tensor:
        """`heard`, less what the links `mean` would cause."""
        return self.heard - self.strength * (mean @ self._matrix.mT)

    def update(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """From a prior of independent entries: the change of the links, and the share of the variance that goes."""
        gain = variance * self.strength / (variance * self.strength**2 + 1)
        change = (self.missed(mean) * gain) @ self._matrix.conj()
        return change, (gain * self.strength).sum(-1, keepdim=True) / self.axes.shape[-1]

    def calibrated(self, mean: Tensor, variance: Tensor) -> Tensor:
        """`variance`, raised to what the frames show of the error of `mean`."""
        missed, spread = squared(self.missed(mean)), variance * self.strength**2
        weight = spread / (spread + 1) ** 2
        found, expected = (weight * (missed - 1)).sum(-1, keepdim=True), (weight * spread).sum(-1, keepdim=True)
        overall = found.sum(1, keepdim=True) / (expected.sum(1, keepdim=True) + 1e-12)
        return variance * ((found + POOL * overall) / (expected + POOL) / LOW).clamp(1, 100)

    def direct(self, links: Tensor) -> Tensor:
        """`[B, K * J]`: the direct links that go with these cascaded ones."""
        return self.mean_gain - (links * self.mean_pattern.unsqueeze(1)).sum(-1)

    def posterior(self, mean: Tensor, variance: Tensor) -> "Posterior":
        """From a prior of independent entries."""
        return Posterior(self, mean + self.update(mean, variance)[0], variance)


def _inverse_or_zero(strength: Tensor) -> Tensor:
    return (strength > 0) / strength.masked_fill(strength == 0, 1)


@dataclass(frozen=True)
class Posterior:
    """The links after the frames. Along `frames.axes` their error is less than the prior's, and elsewhere the same."""

    frames: Regression
    links: Tensor  # [B, K * J, N]
    prior: Tensor  # [B, K * J, 1]: an entry's variance

    @property
    def direct(self) -> Tensor:
        """`[B, K * J]`."""
        return self.frames.direct(self.links)

    def variance(self, v: Tensor | None = None) -> Tensor:
        """`[B, K * J]`: of each gain's error at v, or under random phases."""
        frames = self.frames
        offset = -frames.mean_pattern if v is None else v - frames.mean_pattern
        along, whole = squared(offset.unsqueeze(1) @ frames._matrix.mH), squared(offset).sum(-1, keepdim=True)
        if v is None:
            along, whole = along + (frames.strength > 0), whole + frames.axes.shape[-1]
        unseen, seen = (whole - along.sum(-1)).clamp_min(0), (along / (self.prior * frames.strength**2 + 1)).sum(-1)
        return self.prior[..., 0] * (unseen + seen) + frames.mean_variance
