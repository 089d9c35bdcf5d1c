"""Estimate links from the log of a search, whose rows are near copies of each other.

Such a log says little about most patterns, and one best fit would be sure of things that it has made up. So this draws
several sets of links that all fit the log, by randomizing the prior and the noise and then optimizing. What they agree
on is the estimate, and how far they differ is its uncertainty. Elements that always moved together get equal shares.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.support.phasors import project, squared
from risnet.support.randomness import gaussian, keyed, uniform
from risnet.support.threads import stop_if_asked

DRAWS, ROUNDS = 16, 24
MOST_ROWS = 1024  # that are fitted; the others lie farther from the best pattern, and say less about it
MOST_ENTRIES = 2**22  # of the draws' matrices that are held at once
DAMPING = 0.7
LEAST_NOISE = 1e-6  # over the mean power
OUTLIER = 35.0  # the squared error, over that of the median reading, from which a reading counts for less
FEW_CONTROLS = 8  # of so few, random patterns are near each other too
FEWEST_GROUPS = 6  # for which moves of one group at a time still show a search
NEAR, RECENT = 0.7, 8  # a search's row is within this share of a random distance from one of so many rows before it


def is_a_search(patterns: Tensor, arrived: Tensor, are_groups: bool = False) -> Tensor:
    """`[B]`: whether the patterns `[B, F, N]` are far more alike than random ones, overall or from row to row."""
    spread_out = slice(None, None, max(1, patterns.shape[1] // 256))
    distances, pairs = _distances(patterns[:, spread_out], arrived[:, spread_out])
    count, elements = pairs.sum((1, 2)), patterns.shape[-1]
    by_chance = (1 + 8 / count.clamp_min(1).sqrt()) / elements + 0.01  # random patterns overlap by about 1 / N
    overlap = ((1 - distances).clamp_min(0) ** 2 * pairs).sum((1, 2)) > count * by_chance

    distances, pairs = _distances(patterns[:, -256:], arrived[:, -256:])
    recent = pairs.triu(-RECENT)
    near = NEAR if elements > FEW_CONTROLS else 2.01 / elements  # which is the move of one
    follows = ((distances <= near) & recent).any(-1).sum(-1) >= 0.9 * recent.any(-1).sum(-1).clamp_min(1)
    return (count > 2) & (overlap | (follows & (elements >= FEWEST_GROUPS if are_groups else elements > FEW_CONTROLS)))


def _distances(patterns: Tensor, arrived: Tensor) -> tuple[Tensor, Tensor]:
    """`[B, F, F]`: the squared distances, over that of random patterns; and a mask of each frame's earlier ones."""
    changes = patterns - patterns.take_along_dim(arrived.long().argmax(1).view(-1, 1, 1), 1)
    swing = (squared(changes) * arrived.unsqueeze(-1)).amax((1, 2)).view(-1, 1, 1) + 1e-30
    parts = torch.view_as_real(changes).flatten(2)
    pairs = (arrived.unsqueeze(1) & arrived.unsqueeze(2)).tril(-1)
    return torch.cdist(parts, parts) ** 2 / (swing * patterns.shape[-1] / 2), pairs


@dataclass(frozen=True)
class PlausibleLinks:
    """For L links. The last entry of each is its direct part."""

    draws: Tensor  # [DRAWS, L, N + 1]
    mean: Tensor  # [L, N + 1]
    noise: Tensor  # the variance of a reading's error
    near: Tensor  # the share of the log's own variation that each row's neighbours predict
    far: Tensor  # the share of the variation under other patterns on which the draws agree


def plausible_links(patterns: Tensor, readings: Tensor, may_be_direct: bool) -> PlausibleLinks:
    """From the `patterns` `[F, N]` of one log, and its `readings` `[F, L]`: complex gains, or their magnitudes."""
    rows, readings, repeats = _distinct_rows(
        patterns.to(torch.complex128), readings.to(torch.promote_types(readings.dtype, torch.float64))
    )
    units = readings.abs().square().mean(0).sqrt().clamp_min(1e-150)
    fits = [_fit_link(rows, link, repeats, may_be_direct) for link in (readings / units).T]
    draws, noise, near = (torch.stack(parts) for parts in zip(*fits, strict=True))
    draws = draws.transpose(0, 1) * units.unsqueeze(-1)
    if not readings.is_complex():  # magnitudes do not show a link's phase, so all draws get the same one
        draws = draws * project(draws @ _with_direct(rows[:1], may_be_direct).T).conj()
    seen = _with_direct(rows, may_be_direct, weight=rows.shape[1] ** 0.5)
    mean = draws.mean(0) @ _with_direct(rows, may_be_direct).T @ torch.linalg.pinv(seen, rtol=1e-7).T
    mean[:, -1] *= rows.shape[1] ** 0.5  # so far only what the rows show, without the draws' chance in all else

    sizes = (draws @ _with_direct(_other_patterns(rows), may_be_direct).T).abs()
    far = 1 - sizes.var(0).mean(-1) / sizes.var((0, 2)).clamp_min(1e-300)
    return PlausibleLinks(draws, mean, (noise * units**2).mean(), near.mean(), far.clamp_min(0).mean())


def _distinct_rows(patterns: Tensor, readings: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each pattern once, with its mean readings and its count. The strongest is first, and then those near it."""
    parts = torch.view_as_real(patterns.resolve_conj()).flatten(1)
    keys = parts @ uniform(parts.shape[1:], keyed(0)).to(parts)
    _, owner, repeats = keys.round(decimals=9).unique(return_inverse=True, return_counts=True)
    distinct = patterns.new_zeros(len(repeats), patterns.shape[1]).index_copy(0, owner, patterns)
    means = readings.new_zeros(len(repeats), readings.shape[1]).index_add(0, owner, readings) / repeats[:, None]
    kept = squared(distinct - distinct[means.abs().sum(1).argmax()]).sum(1).argsort(stable=True)[:MOST_ROWS]
    return distinct[kept], means[kept], repeats[kept]


def _with_direct(patterns: Tensor, may_be_direct: bool, weight: float = 1.0) -> Tensor:
    return pad(patterns, (0, 1), value=weight * may_be_direct)


def _other_patterns(rows: Tensor) -> Tensor:
    """Random ones, in which each element is as in the first row, or as far from that as the log ever has it."""
    farthest = rows.take_along_dim(squared(rows - rows[0]).argmax(0, keepdim=True), 0)[0]
    stays = uniform((256, rows.shape[1]), keyed(1)).to(rows.device) < 0.5
    return torch.where(stays, rows[0], torch.where(farthest == rows[0], -farthest, farthest))


def _fit_link(rows: Tensor, readings: Tensor, repeats: Tensor, may_be_direct: bool) -> tuple[Tensor, Tensor, Tensor]:
    """For readings of mean power 1: the draws, the noise, and the share of the readings that their neighbours predict.

    Gains are linear in the link. So is a magnitude, Re(conj(u) gain), given the phases u of a draw's gains. Solving
    that, and taking the new phases, is a Gauss-Newton step.
    """
    (count, elements), gram, rng, has_phases = rows.shape, rows @ rows.mH, keyed(2), readings.is_complex()
    paths, direct, errors = (gaussian((DRAWS, size), rng).to(rows) for size in (elements, 1, count))
    direct, reflected = direct * may_be_direct, paths @ rows.T
    share = (1 + readings.abs() ** 2) / (2 * repeats)  # half the noise is steady, and half grows with the reading
    variation, trust = readings.var(correction=0) + LEAST_NOISE, torch.ones_like(share)
    path_variance, noise = variation / gram.diagonal().real.mean(), 0.01 * variation + LEAST_NOISE
    gains = readings + 0.3j * path_variance.sqrt() * reflected.imag
    for done in range(ROUNDS):
        stop_if_asked()
        phases = None if has_phases else project(gains)
        kernel, variances = path_variance * gram + may_be_direct, noise * share / trust
        prior = path_variance.sqrt() * reflected + direct
        mixes = _solve(kernel, phases, variances, readings, prior - variances.sqrt() * errors)
        fitted, cascaded = prior + mixes @ kernel.T, path_variance.sqrt() * paths + path_variance * mixes @ rows.conj()
        gains = fitted if done == 0 else gains + DAMPING * (fitted - gains)

        missed = (fitted.abs() - readings.abs()) ** 2 / variances
        order = (missed.sum(1) + squared(cascaded).sum(1) / path_variance).argsort()
        if done % 2 == 0 and done < ROUNDS - 4:
            typical = None if phases is None else phases[order[DRAWS // 4]]
            review = _review(kernel, path_variance * gram, typical, variances, readings)
            path_variance = (path_variance * review.on_paths).clamp_min(LEAST_NOISE / elements)
            noise = (noise * review.on_noise).clamp_min(LEAST_NOISE)
            usual = review.surprise.median().clamp_min(0.5)
            trust = (trust * OUTLIER * usual / review.surprise.clamp_min(1e-9)).clamp(1e-6, 1)
        if done in (ROUNDS // 3, ROUNDS // 2):  # the worst draws are in poor local optima, and start again
            gains[order[-DRAWS // 4 :]] = gains[order[: DRAWS // 4]]

    draws = torch.cat([cascaded, direct + may_be_direct * mixes.sum(1, keepdim=True)], 1)
    deviations = (readings - (readings * trust).sum() / trust.sum()).abs()
    near = 1 - (review.error**2 * trust).sum() / ((deviations**2 * trust).sum() + LEAST_NOISE)
    return draws, noise, near.clamp_min(0) * (variation > 2 * LEAST_NOISE)


def _as_read(covariance: Tensor, phases: Tensor | None) -> Tensor:
    """The covariance of the readings, from that of the gains. A magnitude is the part of a gain along its phase."""
    if phases is None:
        return covariance
    return (phases.conj().unsqueeze(-1) * covariance * phases.unsqueeze(-2)).real / 2


def _solve(kernel: Tensor, phases: Tensor | None, variances: Tensor, readings: Tensor, priors: Tensor) -> Tensor:
    """`[DRAWS, F]`: the mix of the kernel's columns that takes each draw's `priors` to the readings."""
    if phases is None:
        return torch.cholesky_solve((readings - priors).T, torch.linalg.cholesky_ex(kernel + variances.diag()).L).T
    size, parts = max(1, MOST_ENTRIES // kernel.numel()), []
    for some, prior in zip(phases.split(size), priors.split(size), strict=True):
        factor = torch.linalg.cholesky_ex(_as_read(kernel, some) + variances.diag() / 2).L
        parts.append(torch.cholesky_solve((readings - (some.conj() * prior).real).unsqueeze(-1), factor).squeeze(-1))
    return phases * torch.cat(parts) / 2


class _Review(NamedTuple):
    on_paths: Tensor  # the factor that the paths' variance needs
    on_noise: Tensor
    error: Tensor  # [F]: the size of each reading's error, as the others predict it
    surprise: Tensor  # [F]: its square, over its predicted variance


def _review(kernel: Tensor, of_paths: Tensor, phases: Tensor | None, variances: Tensor, readings: Tensor) -> _Review:
    """MacKay's rule for the two variances. Where the rows cannot tell signal from noise, it leans toward signal."""
    variances, reflected = variances if phases is None else variances / 2, _as_read(of_paths, phases)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(_as_read(kernel, phases) + variances.diag()).L)
    mix, own = inverse @ readings, inverse.diagonal().real
    on_paths = ((mix.conj() @ reflected @ mix).real + 0.5) / ((inverse.conj() * reflected).real.sum() + 0.5)
    on_noise = ((variances * mix.abs() ** 2).sum() + 0.1) / ((variances * own).sum() + 1)
    return _Review(on_paths.clamp(0.1, 10), on_noise.clamp(0.1, 10), mix.abs() / own, mix.abs() ** 2 / own)
