"""Every system's model with every geometry. A new kind of either adds one row."""

import pytest
import torch

import risnet
from tests.helpers import draw, phases

SYSTEMS = {
    "pairs": draw(3, 8, 2, direct_db=-115),
    "downlink": risnet.DownlinkScenario(2, 3, 8, power_dbm=50).sample(2, 0, torch.complex128),
}
SURFACES = {"ideal": risnet.Surface(), "lossy": risnet.Surface(min_amplitude=0.3)}
STEP = 1e-4


@pytest.mark.parametrize("surface", SURFACES)
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_derivatives_match_finite_differences(system, surface):
    channel = SYSTEMS[system]
    links = channel.links().on(SURFACES[surface].geometry())
    point = links.point(phases(channel))
    gains, ones = links.gains(point), torch.ones_like(links.influence(point))
    slopes = torch.randn(gains.shape, dtype=gains.dtype, generator=torch.Generator().manual_seed(0))
    jacobian = links.jacobian(point, links.dense().permute(0, 3, 1, 2).contiguous(), ones)
    bend, size = links.bend(point, gains, slopes), float(gains.abs().max())
    for entry, step in enumerate(STEP * torch.eye(ones.shape[1], dtype=torch.float64)):
        ahead, behind = (links.gains(links.move(point, sign * step * ones)) for sign in (1, -1))
        torch.testing.assert_close(
            jacobian[:, entry], (ahead - behind).flatten(1) / (2 * STEP), atol=1e-6 * size, rtol=0
        )
        if entry < links.geometry.influence(links.split(point)[0]).shape[1]:  # the precoder's bend is only a rough one
            second = (slopes * (ahead + behind - 2 * gains)).real.sum((1, 2)) / STEP**2
            torch.testing.assert_close(bend[:, entry], -second, atol=1e-4 * size, rtol=0)


@pytest.mark.parametrize("system", SYSTEMS)
def test_carrying_back_is_the_transpose_of_the_gains(system):
    links = SYSTEMS[system].links()
    precoder, rng = links.split(links.point(phases(SYSTEMS[system])))[1], torch.Generator().manual_seed(0)
    received = torch.randn(links.direct.shape, dtype=torch.complex128, generator=rng)
    gains = links.model.gains(received, precoder)
    slopes = torch.randn(gains.shape, dtype=gains.dtype, generator=rng)
    torch.testing.assert_close((slopes * gains).sum(), (links.model.carry_back(slopes, precoder) * received).sum())
