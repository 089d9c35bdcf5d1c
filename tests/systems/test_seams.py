"""Every system's model with every geometry. A new kind of either adds one row."""

from dataclasses import replace
from itertools import product

import pytest
import torch

import risnet
from risnet.problem import Problem
from risnet.solvers.core.initializers import random_start
from risnet.solvers.core.views import streams
from risnet.systems.dual import DualModel
from risnet.systems.least_power import LeastPower
from tests.helpers import draw, is_refused, phases, small

SYSTEMS = {
    "pairs": draw(3, 8, 2, direct_db=-115),
    "downlink": risnet.DownlinkScenario(2, 3, 8, power_dbm=50).sample(2, 0, torch.complex128),
    "streams": small("arrays", 2),
    "mutual pairs": small("mutual pairs", 2),
}
SURFACES = {
    "ideal": risnet.Surface(),
    "lossy": risnet.Surface(min_amplitude=0.3),
    "connected": risnet.Surface(connected=4),
    "connected, in the span": risnet.Surface(connected=8),
    "two-sided": risnet.Surface(behind=[1]),
    "coupled": risnet.Surface(behind=[1], coupled=True),
}
ACTIVE = {"active": risnet.Surface(amplifier_power=30, amplifier_noise=0.3)}  # under a precoder it has no Jacobian
STEP = 1e-4


def on(surface, links):
    return Problem(surface=surface).on_surface(links, None)


def combine(system, surface):
    channel = SYSTEMS[system] if system in SYSTEMS else small(system.partition(",")[0])
    return not is_refused(*channel.features, *(SURFACES | ACTIVE)[surface].features)


FORMS = ["pairs", "downlink", "mimo", "downlink, dual", "mimo, dual", "downlink, power", "arrays", "arrays, streams"]
FORMS += ["mutual pairs", "mutual mimo, dual", "mutual downlink, power", "mutual arrays"]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("form", "surface"), [cell for cell in product(FORMS, SURFACES | ACTIVE) if combine(*cell)])
def test_the_gradient_matches_finite_differences(form, shared, surface):
    channel = small(form.partition(",")[0], *(2, 3)[: 1 + shared])
    links = on((SURFACES | ACTIVE)[surface], channel.links(shared=shared))
    links = streams(links).links if "streams" in form else links
    if "dual" in form:
        links = replace(links, model=DualModel(links.model.antennas))
    if "power" in form:
        links = replace(links, model=LeastPower(links.weights * 3))
    rng, start = torch.Generator().manual_seed(0), random_start(links, 0)
    away, direction = torch.randn((2, *links.influence(start).shape), dtype=torch.float64, generator=rng)
    point = links.move(start, 0.1 * away)
    shares = 1 if "power" in form else torch.rand(links.weights.shape, dtype=torch.float64, generator=rng)
    gradient = links.linearize(point)[1](shares * links.weights)
    ahead, behind = (links.rates(links.move(point, sign * 1e-6 * direction)) * shares for sign in (1, -1))
    expected, tolerance = (ahead - behind).flatten(1).sum(1) / 2e-6, 1e-2 if "power" in form else 1e-5
    torch.testing.assert_close((gradient * direction).sum(-1), expected, rtol=tolerance, atol=1e-7)


@pytest.mark.parametrize(
    ("system", "surface"), [*(x for x in product(SYSTEMS, SURFACES) if combine(*x)), ("pairs", "active")]
)
def test_the_derivatives_match_finite_differences(system, surface):
    channel = SYSTEMS[system]
    links = on((SURFACES | ACTIVE)[surface], channel.links())
    links = streams(links).links if system == "streams" else links
    point = random_start(links, seed=0)
    gains, ones = links.gains(point), torch.ones_like(links.influence(point))
    slopes = torch.randn(gains.shape, dtype=gains.dtype, generator=torch.Generator().manual_seed(0))
    jacobian = links.jacobian(point, links.dense().permute(0, 3, 1, 2).contiguous(), ones)
    concavity, size = links.concavity(point, gains, slopes), float(gains.abs().max())
    for entry, step in enumerate(STEP * torch.eye(ones.shape[1], dtype=torch.float64)):
        ahead, behind = (links.gains(links.move(point, sign * step * ones)) for sign in (1, -1))
        torch.testing.assert_close(
            jacobian[:, entry], (ahead - behind).flatten(1) / (2 * STEP), atol=1e-6 * size, rtol=0
        )
        is_rough = surface in ACTIVE or not links.is_linear  # it leaves out how the elements' changes act on each other
        if (
            not is_rough and entry < links.geometry.influence(links.split(point)[0]).shape[1]
        ):  # the precoder's concavity is only a rough one
            second = (slopes * (ahead + behind - 2 * gains)).real.sum((1, 2)) / STEP**2
            torch.testing.assert_close(concavity[:, entry], -second, atol=1e-4 * size, rtol=0)


@pytest.mark.parametrize("system", SYSTEMS)
def test_carrying_back_is_the_transpose_of_the_gains(system):
    links = SYSTEMS[system].links()
    precoder, rng = links.split(links.point(phases(SYSTEMS[system])))[1], torch.Generator().manual_seed(0)
    received = torch.randn(links.direct.shape, dtype=torch.complex128, generator=rng)
    gains = links.model.gains(received, precoder)
    slopes = torch.randn(gains.shape, dtype=gains.dtype, generator=rng)
    torch.testing.assert_close((slopes * gains).sum(), (links.model.carry_back(slopes, precoder) * received).sum())
