"""A channel from any frames of pilots, with its uncertainty."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.pilots.estimators.baselines import with_site
from risnet.pilots.estimators.choice import METHODS, estimator_for
from risnet.pilots.estimators.linear import Frames, has_arrived
from risnet.pilots.estimators.search_logs import is_a_search
from risnet.pilots.radios.feedback import FEEDBACKS, as_gains
from risnet.pilots.radios.frames import surface_for_pilots
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.pilots.search_estimate import Piece, from_a_search
from risnet.pilots.verdicts.misfit import judge
from risnet.pilots.verdicts.verdict import Verdict
from risnet.solvers.core.chunks import chunk_size
from risnet.support.arrays import Array, as_tensor, broadcasts, coefficients, complex_dtype, require, require_finite
from risnet.support.batching import map_tensors, take
from risnet.support.checks import flag, one_of
from risnet.support.errors import warn
from risnet.support.limits import check_frames
from risnet.support.modes import numerics
from risnet.support.randomness import as_generator, gaussian
from risnet.surfaces.controls import Controls
from risnet.surfaces.surface import Surface
from risnet.systems.system import System

CHUNK_BYTES = 2**25  # of the frames that are worked on at once, in double precision
SITE_BYTES = 2**28  # likewise with a site's prior, whose filter takes long to compute

NUDGE = 1e-7  # of each pattern, where there is to be a derivative
DETERMINED = 0.9  # the predicted share from which a search's log needs no warning


def estimate_channel(
    patterns: Array,
    measured: Array,
    power: Array = 1.0,
    noise: Array | None = 1e-13,
    shape: Sequence[int] | None = None,
    direct: bool | None = None,
    pilot_power: Array | None = None,
    downlink: bool | None = None,
    method: str = "bilinear",
    site: System | None = None,
    feedback: str = "gain",
    surface: Surface | None = None,
    differentiable: bool = False,
) -> Any:
    """A cascaded `Channel` or `Downlink`, whose `uncertainty` the maximizers count as noise.

    It is in the unit of the readings, and right up to what they cannot show, such as each link's phase. Outliers are
    left out. Frames that do not fit the model, or are too few to tell, bring a `MisfitWarning`. The log of a search
    brings a warning too, if its patterns are too alike to determine the channel.

    Args:
        patterns: what the elements reflected, `[F, N]` or `[..., F, N]`. With `surface`, whole numbers are its states.
        measured: as from `risnet.measure`, `[..., F, K, K]` or `[..., F, K, M]`. One link's may be `[..., F]`. A frame
            that has a NaN, or is all zeros, is skipped.
        power: as in `Channel` or `Downlink`.
        noise: likewise. None infers it from the frames, whose unit then does not matter.
        shape: (elements a row, rows) of a half-wavelength array. Its lines of sight are then found first.
        direct: whether there are direct links. None infers it.
        pilot_power: by default `power`.
        downlink: whether the senders are a base station's antennas; by default, if they are not K.
        method: "bilinear" uses that each link is the product of two hops. "least_squares" and "lmmse" are the
            baselines, which take each link on its own, and make no use of `shape`.
        site: for "lmmse", a few thousand channels from the same site, whose mean and covariance are the prior.
        feedback: "gain", "unlocked", "power" or "power_db", as in `risnet.measure`.
        surface: the real elements.
        differentiable: for "least_squares" and "lmmse", let the estimate and its uncertainty carry their derivative in
            the patterns and the frames. The outliers, and a noise that is inferred, are taken as given.
    """
    arguments = power, noise, shape, direct, pilot_power, downlink, method, site, feedback, surface
    if flag("differentiable", differentiable):
        estimate = _with_derivative(patterns, measured, *arguments)
    else:
        estimate = estimate_and_judge(patterns, measured, *arguments)
    estimate.verdict.warn()
    open_ended = estimate.searches & (estimate.verdict.predicted < DETERMINED) & ~estimate.verdict.misfit
    if open_ended.any():
        warn(
            "the patterns are near copies of each other, as in a search, so the log does not determine the channel "
            f"({float(estimate.verdict.predicted[open_ended].mean()):.0%} of the variation of other patterns is "
            "predicted). Measure an answer before you prefer it to the log's best pattern"
        )
    return estimate.channel


class Estimate(NamedTuple):
    """All but the channel are for the flattened samples."""

    channel: System
    verdict: Verdict
    searches: Tensor  # [B]: which logs are those of a search
    plausible: dict[int, System]  # for each of those, a batch of channels that all fit the log


def _with_derivative(patterns: Array, measured: Array, *arguments: Any) -> Estimate:
    """In double precision, and with the patterns nudged, since orthogonal ones have equal singular values."""
    *_, method, _, _, surface = arguments
    if one_of("method", method, METHODS) == "bilinear":
        raise ValueError("differentiable=True needs method='lmmse' or 'least_squares'; the bilinear fit is a search")
    v, gains = as_patterns(patterns, surface_for_pilots(surface)), as_tensor("measured", measured)
    nudges = NUDGE * gaussian(v.shape, as_generator(0)).to(v.device)
    estimate = _estimate(v * (1 + nudges), gains.to(torch.complex128), *arguments)
    return estimate._replace(channel=estimate.channel.to(complex_dtype(gains)))


def _estimate(
    patterns: Array,
    measured: Array,
    power: Array,
    noise: Array | None,
    shape: Sequence[int] | None,
    direct: bool | None,
    pilot_power: Array | None,
    downlink: bool | None,
    method: str,
    site: System | None,
    feedback: str,
    surface: Surface | None,
    may_be_a_search: bool = True,
) -> Estimate:
    """`estimate_channel`, with its verdict in place of a warning."""
    v, gains = _checked(
        patterns, as_gains(measured, one_of("feedback", feedback, FEEDBACKS)), surface_for_pilots(surface)
    )
    square = gains.shape[-2] == gains.shape[-1]
    if downlink is not None and not flag("downlink", downlink) and not square:
        raise ValueError(f"pairs measure [..., F, K, K], got {list(gains.shape)}")
    kind = not square if downlink is None else downlink, direct
    setup = RadioSetup.checked(gains[..., 0, :, :], v.shape[-1], *kind, shape, power, noise, pilot_power, feedback)
    if one_of("method", method, METHODS) != "bilinear" and feedback != "gain":
        raise ValueError(f"method={method!r} needs coherent gains, not feedback={feedback!r}")
    if site is not None and (method != "lmmse" or noise is None):
        raise ValueError(f"site goes with method='lmmse' and a known noise, not method={method!r} and noise={noise!r}")
    require(has_arrived(gains).any(-1), "every frame is lost", gains.ndim - 3)

    # The results are made at once, since small tensors between the chunks' large ones would keep their memory in use.
    links = gains.new_empty(len(setup.noise), setup.users * setup.senders, setup.elements)
    around, variance = torch.empty_like(links[..., 0]), torch.empty_like(links[..., 0].real)
    scale, predicted = torch.ones_like(variance[:, 0]), torch.full_like(variance[:, 0], torch.nan)
    misfit, unsure, searches = (torch.zeros_like(scale, dtype=torch.bool) for _ in range(3))
    plausible: dict[int, System] = {}
    cause, looks = None, may_be_a_search and method == "bilinear"
    with numerics(gains.device):
        for samples, frames, part in _chunks(v, gains, setup, None if site is None else SITE_BYTES):
            if looks:
                searches[samples] = _are_searches(frames, surface)
            for some, own_frames, own_setup, is_search in _by_kind(samples, frames, part, searches[samples]):
                if is_search:
                    piece = from_a_search(own_frames, own_setup)
                    plausible |= {} if piece.plausible is None else {int(some): piece.plausible}
                else:
                    piece = _from_any_frames(own_frames, own_setup, method, site, cause)
                for whole, found in zip((links, around, variance), piece[:3], strict=True):
                    whole[some] = found.reshape(-1, *whole.shape[1:]).to(whole)
                if (verdict := piece.verdict) is not None:
                    scale[some], predicted[some] = piece.scale.to(scale), verdict.predicted.to(scale)
                    misfit[some], unsure[some] = verdict.misfit, verdict.unsure
                    cause = cause or (verdict.cause if verdict.misfit.any() else None)
    flat = setup.rescaled(scale).system(links, around if direct or around.any() else None, variance)
    channel = flat[torch.arange(len(links), device=links.device).view(gains.shape[:-3])]
    return Estimate(channel, Verdict(misfit, predicted, cause, unsure), searches, plausible)


estimate_and_judge = torch.no_grad()(_estimate)


def _from_any_frames(frames: Frames, setup: RadioSetup, method: str, site: System | None, cause: str | None) -> Piece:
    if site is not None:
        return Piece(*with_site(frames, setup, site), torch.ones_like(setup.noise[:, 0]), None)
    fit = estimator_for(setup, method=method).fit(frames)
    with torch.no_grad():
        verdict = judge(fit, frames, setup, cause=cause)
    return Piece.of(fit, verdict)


def _are_searches(frames: Frames, surface: Surface | None) -> Tensor:
    """Elements that always moved together are one control, since they cannot but copy each other."""
    if surface is not None:
        surface.check_size(frames.patterns.shape[-1])
    found = []
    for sample, patterns in enumerate(frames.patterns):
        arrived = frames.arrived if len(frames.patterns) == 1 else frames.arrived[sample : sample + 1]
        ways = (
            patterns.T.detach().cpu().numpy() if surface is None or surface.groups is None else surface.groups.numpy()
        )
        firsts = sorted({way.tobytes(): element for element, way in enumerate(ways)}.values())
        found.append(is_a_search(patterns[None, :, firsts], arrived, are_groups=len(firsts) < len(ways)))
    return torch.cat(found)


def _by_kind(
    samples: Tensor, frames: Frames, setup: RadioSetup, searches: Tensor
) -> Iterator[tuple[Tensor, Frames, RadioSetup, bool]]:
    """Each log of a search alone, and all other samples together."""
    if not searches.any():
        yield samples, frames, setup, False
        return
    frames = map_tensors(lambda x: x.expand(len(samples), *x.shape[1:]), frames)
    for index in (*searches.nonzero(), (~searches).nonzero().squeeze(-1)):
        if len(index):
            yield samples[index], take(frames, index), take(setup, index), bool(searches[index[0]])


def _checked(patterns: Array, gains: Tensor, surface: Surface | None) -> tuple[Tensor, Tensor]:
    v = as_patterns(patterns, surface).to(gains.device)
    if v.ndim >= 2 and gains.shape[-1:] == v.shape[-2:-1] and (gains.ndim < 3 or not _agree(v, gains)):
        gains = gains[..., None, None]  # one link
    if not _agree(v, gains) or not gains.numel():
        raise ValueError(
            "patterns must be [F, N] or [..., F, N], and measured [..., F, K, K] or [..., F, K, M], with some frames; "
            f"got {list(v.shape)} and {list(gains.shape)}"
        )
    check_frames(*v.shape[-2:])
    require_finite("patterns", v, v.ndim - 2)
    return v.to(gains.dtype), gains


def _agree(v: Tensor, gains: Tensor) -> bool:
    return 2 <= v.ndim < gains.ndim and v.shape[-2] == gains.shape[-3] and broadcasts(v.shape[:-2], gains.shape[:-3])


def as_patterns(patterns: Array, surface: Surface | None) -> Tensor:
    """What the elements reflected. On a surface with states, real whole numbers are the numbers of those states."""
    patterns = getattr(patterns, "v", patterns)
    given = as_tensor(
        "patterns", patterns * 1 if isinstance(patterns, Tensor | np.ndarray) else patterns
    )  # flags count too
    whole_numbers = not given.is_complex() and bool((given == given.long()).all()) and given.numel() > 0
    if surface is None or surface.state_count is None or not whole_numbers or given.min() < 0:
        if whole_numbers and given.min() == 0 and surface is None:
            warn("these patterns are taken as what the elements reflected; if they are states, give the surface")
        return coefficients(given)
    if given.max() >= surface.state_count:
        raise ValueError(
            f"patterns has the state {int(given.max())}, but {surface} has states 0 to {surface.state_count - 1}"
        )
    return Controls(surface, given.shape[-1], given.device, reduce=False).reflected(given.long())


def _chunks(
    v: Tensor, gains: Tensor, setup: RadioSetup, budget: int | None
) -> Iterator[tuple[Tensor, Frames, RadioSetup]]:
    """A few samples at a time. Those that share their patterns and lose no frame keep one copy of them."""
    *batch, frames, users, senders = gains.shape
    size = max(1, (budget or CHUNK_BYTES) // (16 * frames * max(setup.elements, users * senders)))
    if budget is None:
        size = min(size, chunk_size(users, setup.elements, setup.dtype, gains.device, senders))
    if setup.feedback != "gain":  # each link has matrices of its own
        size = min(size, max(1, CHUNK_BYTES // (16 * users * senders * frames * min(frames, setup.elements))))
    owners = torch.arange(v.shape[:-2].numel(), device=v.device).view(v.shape[:-2]).expand(batch).flatten()
    v, gains = v.reshape(-1, frames, setup.elements), gains.reshape(-1, frames, users, senders)
    for samples in torch.arange(len(gains), device=gains.device).split(size):
        part, measured = take(setup, samples), gains[samples]
        chunk = Frames.of(v[owners[samples]], measured, part.deviation)
        if len(v) == 1 and chunk.arrived.all() and budget is None:
            chunk = Frames(v, chunk.measured, chunk.arrived[:1])
        yield samples, chunk, part
