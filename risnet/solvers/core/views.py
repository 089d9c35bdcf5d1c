"""Other forms of a batch of links. Each function gives a `View`, or the links as they are where it does not apply."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from risnet.objectives.objective import Objective
from risnet.solvers.core.search import View
from risnet.support.batching import map_tensors
from risnet.support.blocks import usually
from risnet.support.phasors import project, squared
from risnet.surfaces.paths import Cascade
from risnet.surfaces.states import enclosing_circle
from risnet.systems.dual import CROWDED_SNR, DualModel
from risnet.systems.least_power import LeastPower
from risnet.systems.links import Links

ALL_AT_ONCE = 16  # shared channels: so many are cheap enough for a pool of initial points
FEW, MANY = 6, 96  # shared channels: to pick a local optimum on, and to come near it on


def with_weights(links: Links, weights: Tensor) -> View:
    """With other weights for the users, which also say whom to serve."""
    return View(replace(links, weights=weights, pairs_are_chosen=True))


def at_snr(links: Links, snr: float) -> View:
    """With the noise that would give each receiver this `snr` if it had the surface to itself."""
    return View(links.with_noise((links.strongest() ** 2 / snr).clamp_min(1e-30)))


def few_channels(links: Links, most: int) -> View:
    """At `most` so many of each sample's shared channels. On the way back, all get a precoder in closed form.

    Where the weights differ from channel to channel, a few do not stand for the others.
    """
    if links.channels <= most or not usually(links.weights == links.weights[:, :1]):
        return View(links)
    few = links.thinned(most)

    def forth(point: Tensor) -> Tensor:
        setting, precoder = links.split(point)
        return few.point(setting, None if precoder is None else precoder[:, links.thinning(most)])

    return View(few, forth, lambda point: links.point(few.split(point)[0]))


def mean_channel(links: Links) -> View:
    """The mean of shared pairs. What the channels leak beside that mean counts as noise."""
    if not links.shared:
        return View(links)
    few = links.thinned(64)
    dense, direct = few.dense(), few.direct.mean(1)
    mean = dense.mean(1)
    energy = torch.linalg.vector_norm(torch.view_as_real(dense), dim=(-2, -1)).square().mean(1)
    spread = (energy - squared(mean).sum(-1) + squared(few.direct).mean(1) - squared(direct)).clamp_min(0)
    # The mean of coupled links is that of their hops, which fade independently.
    paths = Cascade(mean) if links.is_linear else map_tensors(lambda part: part.mean(1), few.paths, common=False)
    plain = Links(paths, direct, few.weights.mean(1), links.model, None, links.geometry)
    return View(plain.with_noise(1 + links.model.leakage(spread)))


def linear_part(links: Links) -> View:
    """Pairs without their mutual coupling: around a surface that reflects nothing, no element passes on an echo."""
    return View(links.around(links.direct.new_zeros(len(links), links.elements)))


def on_circle(links: Links) -> View:
    """Lossy elements as ideal ones. Their curve is almost a circle off centre, which changes the channel."""
    geometry = links.geometry
    if geometry.is_ideal:
        return View(links)
    outline = geometry.outline(links.direct.device)
    centre, radius = (x.to(links.direct.dtype).expand(links.elements) for x in enclosing_circle(outline))

    def converted(change: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
        setting, precoder = links.split(point)
        return links.point(project(change(setting)), precoder)

    forth = partial(converted, lambda setting: geometry.coefficients(setting) - centre)
    back = partial(converted, lambda setting: centre + radius * setting)
    return View(links.of(links.channel().through(centre, radius)), forth, back)


def dual_uplink(links: Links, objective: Objective, exact: bool = False) -> View:
    """The form of a downlink in which the precoder follows the phases. `exact` is as in `LeastPower`."""
    if not links.model.has_a_dual:
        return View(links)
    if objective.sets_precoder:
        assert links.targets is not None
        least_power = replace(links, model=LeastPower(links.targets[..., :-1], exact))
        return View(least_power, lambda point: links.split(point)[0], links.point)
    model = DualModel(links.model.antennas)
    if links.is_crowded:
        links = links.with_noise((links.strongest().amax(-1, keepdim=True) / CROWDED_SNR**0.5).square().clamp_min(1))
    dual = replace(links, model=model)

    def forth(point: Tensor) -> Tensor:
        setting, precoder = links.split(point)
        return dual.point(setting, model.from_downlink(links.received(setting), precoder, links.weights))

    def back(point: Tensor) -> Tensor:
        setting, sending = dual.split(point)
        return links.point(setting, model.to_downlink(links.received(setting), sending))

    return View(dual, forth, back)


def streams(links: Links) -> View:
    """Pairs with several antennas, with each stream as a pair of its own. A point keeps its rates."""
    model = links.model.as_streams()
    each = replace(links, model=model, weights=links.weights.tile(model.streams_of_a_user), origin=None)

    def forth(point: Tensor) -> Tensor:
        setting, precoder = links.split(point)
        return each.point(setting, model.from_whole(links.received(setting), precoder))

    def back(point: Tensor) -> Tensor:
        setting, precoder = each.split(point)
        return links.point(setting, model.to_whole(precoder))

    return View(each, forth, back)


def at_full_power(links: Links) -> View:
    """Pairs of single antennas that control their power, as the plain pairs that they are if all use all of it."""
    pairs = replace(links.of(links.channel().by_antenna()), controls=links.controls).on(links.geometry)
    all_power = links.direct.new_tensor([1, 0]).expand(*links.weights.shape, -1)
    return View(pairs, lambda point: links.split(point)[0], lambda setting: links.point(setting, all_power))
