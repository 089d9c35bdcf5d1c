"""A channel from any frames of pilots, with its uncertainty."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from risnet.pilots.bilinear import first_estimate, refine
from risnet.pilots.frames import RadioSetup
from risnet.pilots.linear import Frames, Regression
from risnet.solvers.stage import chunk_size
from risnet.support.arrays import Array, as_tensor, coefficients, complex_dtype, require, require_finite
from risnet.support.batching import take
from risnet.support.checks import flag, one_of
from risnet.support.limits import check_frames
from risnet.support.modes import numerics
from risnet.support.phasors import squared
from risnet.systems.system import System, check_channel

ROUNDS = 100
CHUNK_BYTES = 2**25  # of the frames that are worked on at once, in double precision
SITE_BYTES = 2**28  # likewise with a site's prior, whose filter takes long to compute

Estimate = tuple[
    Tensor, Tensor, Tensor
]  # the cascaded links, the direct ones and the variance, for `RadioSetup.system`


@torch.no_grad()
def estimate_channel(
    patterns: Array,
    measured: Array,
    power: Array = 1.0,
    noise: Array = 1e-13,
    shape: Sequence[int] | None = None,
    direct: bool = False,
    pilot_power: Array | None = None,
    downlink: bool | None = None,
    method: str = "bilinear",
    site: System | None = None,
) -> Any:
    """A cascaded `Channel` or `Downlink`, whose `uncertainty` the maximizers count as noise.

    Args:
        patterns: what the elements reflected, `[F, N]` or `[..., F, N]`.
        measured: as from `risnet.measure`, `[..., F, K, K]` or `[..., F, K, M]`. A frame with a NaN is skipped.
        power: as in `Channel` or `Downlink`.
        noise: likewise.
        shape: (elements a row, rows) of a half-wavelength array. Its lines of sight are then found first.
        direct: whether there are direct links.
        pilot_power: by default `power`.
        downlink: whether the senders are a base station's antennas; by default, if they are not K.
        method: "bilinear" uses that each link is the product of two hops. "least_squares" and "lmmse" are the
            baselines, which take each link on its own, and make no use of `shape`.
        site: for "lmmse", a few thousand channels from the same site, whose mean and covariance are the prior.
    """
    v, gains = _checked(patterns, measured)
    square = gains.shape[-2] == gains.shape[-1]
    if downlink is not None and not flag("downlink", downlink) and not square:
        raise ValueError(f"pairs measure [..., F, K, K], got {list(gains.shape)}")
    kind = not square if downlink is None else downlink, flag("direct", direct)
    setup = RadioSetup.checked(gains[..., 0, :, :], v.shape[-1], *kind, shape, power, noise, pilot_power)
    estimator = METHODS[one_of("method", method, METHODS)]
    if site is not None and method != "lmmse":
        raise ValueError(f"site goes with method='lmmse', not {method!r}")
    require(gains.isfinite().flatten(-2).all(-1).any(-1), "every frame is lost", gains.ndim - 3)
    links = gains.new_empty(len(setup.noise), setup.users * setup.senders, setup.elements)
    around, variance = torch.empty_like(links[..., 0]), torch.empty_like(links[..., 0].real)
    with numerics(gains.device):
        for samples, frames, part in _chunks(v, gains, setup, None if site is None else SITE_BYTES):
            found = (
                estimator(Regression.of(frames, setup.direct), part) if site is None else _with_site(frames, part, site)
            )
            for whole, some in zip((links, around, variance), found, strict=True):
                whole[samples] = some.reshape(-1, *whole.shape[1:])
    return setup.system(links, around, variance)[torch.arange(len(links), device=links.device).view(gains.shape[:-3])]


def _checked(patterns: Array, measured: Array) -> tuple[Tensor, Tensor]:
    gains = as_tensor("measured", measured)
    v = coefficients(patterns).to(gains.device)
    leading = zip(reversed(v.shape[:-2]), reversed(gains.shape[:-3]), strict=False)
    fits = 2 <= v.ndim < gains.ndim and v.shape[-2] == gains.shape[-3] and all(a in (1, b) for a, b in leading)
    if not fits or not gains.numel():
        raise ValueError(
            "patterns must be [F, N] or [..., F, N], and measured [..., F, K, K] or [..., F, K, M], with some frames; "
            f"got {list(v.shape)} and {list(gains.shape)}"
        )
    check_frames(*v.shape[-2:])
    require_finite("patterns", v, v.ndim - 2)
    dtype = complex_dtype(gains)
    return v.to(dtype), gains.to(dtype)


def _chunks(
    v: Tensor, gains: Tensor, setup: RadioSetup, budget: int | None
) -> Iterator[tuple[Tensor, Frames, RadioSetup]]:
    """A few samples at a time. Those that share their patterns and lose no frame keep one copy of them."""
    *batch, frames, users, senders = gains.shape
    size = max(1, (budget or CHUNK_BYTES) // (16 * frames * max(setup.elements, users * senders)))
    if budget is None:
        size = min(size, chunk_size(users, setup.elements, setup.dtype, gains.device, senders))
    owners = torch.arange(v.shape[:-2].numel(), device=v.device).view(v.shape[:-2]).expand(batch).flatten()
    v, gains = v.reshape(-1, frames, setup.elements), gains.reshape(-1, frames, users, senders)
    for samples in torch.arange(len(gains), device=gains.device).split(size):
        part, measured = take(setup, samples), gains[samples]
        chunk = Frames.of(v[owners[samples]], measured, part.deviation)
        if len(v) == 1 and chunk.arrived.all() and budget is None:
            chunk = Frames(v, chunk.measured, chunk.arrived[:1])
        yield samples, chunk, part


def _bilinear(frames: Regression, setup: RadioSetup) -> Estimate:
    shape = setup.shape_after(frames.axes.shape[1])
    belief = refine(first_estimate(frames, setup.users, shape), frames, shape, ROUNDS)
    posterior = frames.posterior(belief.links, belief.variance)
    return posterior.links, posterior.direct, posterior.variance()


def _lmmse(frames: Regression, setup: RadioSetup) -> Estimate:
    """Entries are independent, with zero mean and the power that the frames show."""
    posterior = frames.posterior(torch.zeros_like(frames.axes[:, :1]), frames.power())
    return posterior.links, posterior.direct, posterior.variance()


def _least_squares(frames: Regression, setup: RadioSetup) -> Estimate:
    """With too few frames, the links of the least norm."""
    inverse = torch.where(frames.strength > 0, 1 / frames.strength, 0)
    links, unseen = (frames.heard * inverse) @ frames.axes.conj(), setup.elements - (inverse > 0).sum(-1)
    variance = frames.power()[..., 0] * unseen + (inverse**2).sum(-1) + frames.mean_variance
    return links, frames.direct(links), variance


METHODS: dict[str, Callable[[Regression, RadioSetup], Estimate]] = {
    "bilinear": _bilinear,
    "least_squares": _least_squares,
    "lmmse": _lmmse,
}


def _with_site(frames: Frames, setup: RadioSetup, site: System) -> Estimate:
    """LMMSE over all of a receiver's links together. Samples that share patterns and levels share the filter."""
    check_channel(site)
    site = site.flatten().to(frames.patterns.device, setup.dtype)
    if len(site) < 2 or (site.users, site.senders, site.elements) != (setup.users, setup.senders, setup.elements):
        raise ValueError(f"site must hold many channels of the measured sizes, got {site}")
    examples = torch.cat([site.cascaded, site.direct_or_zero().unsqueeze(-1)], -1).transpose(0, 1)  # [K, S, J, N + 1]
    patterns, deviation = torch.cat([frames.patterns, frames.arrived.unsqueeze(-1)], -1), setup.deviation
    alike = bool((patterns == patterns[:1]).all() and (deviation == deviation[:1]).all())
    parts = []
    for part in torch.arange(len(patterns), device=patterns.device).split(len(patterns) if alike else 1):
        spread = examples / deviation[part[0]].to(examples.real)[:, None, :, None]
        mean, pattern = spread.mean(1, keepdim=True), patterns[part[0]].mT
        spread = (spread - mean) / len(site) ** 0.5
        seen = (spread @ pattern).flatten(2)
        cross, gram = seen.mH @ spread.flatten(2), (seen.mH @ seen).to(torch.complex128)
        gain = torch.linalg.solve(gram + torch.eye(gram.shape[-1], device=gram.device), cross.to(gram)).to(cross)
        surprise = (frames.measured[part].permute(2, 0, 3, 1) - mean @ pattern).flatten(2)
        links = (mean + (surprise @ gain).unflatten(-1, examples.shape[2:])).transpose(0, 1)
        left = squared(spread).sum(1) - (cross.conj() * gain).real.sum(1).unflatten(-1, examples.shape[2:])
        parts.append((links[..., :-1], links[..., -1], left.sum(-1).clamp_min(0).expand(len(part), -1, -1)))
    cascaded, direct, variance = map(torch.cat, zip(*parts, strict=True))
    return cascaded, direct, variance
