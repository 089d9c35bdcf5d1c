"""One link on a finite set of states, against trying every pattern."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

import risnet
from risnet import Surface
from risnet.solvers.discrete.exact_link import strongest_choice
from tests.helpers import assert_reflects

RNG = np.random.default_rng(0)
OWN = RNG.random((6, 4)) * np.exp(2j * np.pi * RNG.random((6, 4)))
SURFACES = {
    "one bit": Surface(bits=1),
    "two bits": Surface(bits=2),
    "lossy": Surface(bits=2, min_amplitude=0.2),
    "measured": Surface(states=[0.9, 0.1, 0.7j, -0.3 - 0.5j]),
    "on a line": Surface(states=[0, 0.5, 1, 0.5]),
    "stuck and grouped": Surface(states=[0.6, -0.7j, 0.2], groups=[0, 0, 1, 2, 3, 3], fixed={2: 0.5j}),
    "own states": Surface(states=OWN),
    "own states in groups": Surface(states=OWN, groups=[0, 1, 1, 2, 3, 0], fixed={4: 0}),
}


def every_pattern(surface):
    if surface.states is None:
        phases = 2 * np.pi * np.arange(2**surface.bits) / 2**surface.bits
        least = 1 if surface.min_amplitude is None else surface.min_amplitude
        table = (least + (1 - least) * ((np.sin(phases - 0.43 * np.pi) + 1) / 2) ** 1.6) * np.exp(1j * phases)
    else:
        table = surface.states.numpy()
    groups = np.arange(6) if surface.groups is None else surface.groups.numpy()
    states = np.array(list(product(range(table.shape[-1]), repeat=groups.max() + 1)))[:, groups]
    v = np.broadcast_to(table, (6, table.shape[-1]))[np.arange(6), states]
    v[:, list(surface.fixed)] = list(surface.fixed.values())
    return v


@pytest.mark.parametrize("direct", [0, 2])
@pytest.mark.parametrize("name", SURFACES)
def test_every_effort_finds_the_optimum(name, direct):
    paths, around = (np.random.default_rng(n).standard_normal((100, 1, 1, n, 2)).view(complex)[..., 0] for n in (6, 1))
    channel = risnet.Channel.from_cascaded(paths, direct * around[..., 0], noise=1.0)
    best = np.abs(paths[:, 0, 0] @ every_pattern(SURFACES[name]).T + direct * around[:, 0, 0]).max(-1)
    for effort, maximize in product(("fast", "balanced", "best"), (risnet.maximize_sum_rate, risnet.maximize_min_rate)):
        solution = maximize(channel, effort, surface=SURFACES[name])
        np.testing.assert_allclose(risnet.gains(channel, solution).abs().flatten(), best, rtol=1e-9)
    assert_reflects(SURFACES[name], solution)


def test_a_base_station_with_one_antenna_and_one_user_is_one_link():
    link = risnet.DownlinkScenario(1, 1, 6).sample(40, 0, torch.complex128)
    best = np.abs(link.cascaded[:, 0, 0].numpy() @ every_pattern(Surface(bits=1)).T + link.direct[:, 0].numpy()).max(-1)
    gains = risnet.gains(link, risnet.maximize_sum_rate(link, "fast", bits=1)).abs().flatten()
    np.testing.assert_allclose(gains, best * link.power.sqrt().numpy(), rtol=1e-9)


@given(strategies.lists(strategies.integers(-2, 2), min_size=32, max_size=32))
def test_points_that_coincide_or_lie_on_a_line(numbers):
    direct, *points = np.array(numbers, float).view(complex)
    points = np.reshape(points, (3, 5))
    chosen = strongest_choice(torch.tensor(points[None]), torch.tensor([direct]))[0].numpy()
    best = max(abs(direct + sum(choice)) for choice in product(*points))
    assert abs(direct + points[range(3), chosen].sum()) == pytest.approx(best)
