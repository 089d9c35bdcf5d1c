"""Places may require a gradient."""

import pytest
import torch

import risnet

TERMINALS = [[10.0, 5.0, -20.0], [20.0, 9.0, -18.0]]
PLACES = {"surface_position": [-1.0, 2.0, 3.0], "facing": 5.0, "rx_positions": TERMINALS}


@pytest.mark.parametrize(
    ("kind", "own", "settings"),
    [
        (risnet.Scenario, {"tx_positions": [[9.0, -5.0, -9.0], [8.0, -9.0, -7.0]]}, {"direct_db": -120}),
        (risnet.Scenario, {}, {"fading": "sparse", "behind": [1]}),
        (risnet.DownlinkScenario, {"base_station": [90.0, -80.0, 1.0]}, {"antennas": 2, "user_antennas": 2}),
    ],
)
@pytest.mark.parametrize("band", [{}, {"subcarriers": 2, "draws": 2}])
def test_the_channel_has_the_derivative_of_every_place(kind, own, settings, band):
    places = PLACES | own

    def gains(*values):
        scenario = kind(users=2, elements=4, **settings, **band, **dict(zip(places, values, strict=True)))
        channel = scenario.sample(1, 0, torch.complex128)
        return 1e6 * torch.cat([channel.cascaded.flatten(), channel.direct_or_zero().flatten()])

    tensors = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in places.values()]
    assert torch.equal(gains(*tensors), gains(*places.values()))
    assert torch.autograd.gradcheck(gains, tensors, fast_mode=True)


def test_an_optimizer_moves_one_coordinate_of_a_scenario_to_a_better_place():
    height = torch.tensor(10.0, requires_grad=True)
    scenario, optimizer = risnet.Scenario(2, 16, surface_position=[0, 0, height]), torch.optim.Adam([height], 3)
    rates = []
    for _ in range(6):
        channel = scenario.sample(8, 0)
        rates.append(risnet.sum_rate(channel, risnet.maximize_sum_rate(channel)).mean())
        optimizer.zero_grad()
        (-rates[-1]).backward()
        optimizer.step()
    assert height < 0
    assert rates[-1] > rates[0] + 1


def test_a_tensor_is_checked_as_a_list_is():
    with pytest.raises(ValueError, match="away from the surface"):
        risnet.Scenario(2, 4, surface_position=torch.tensor(TERMINALS[0], requires_grad=True), tx_positions=TERMINALS)
    with pytest.raises(ValueError, match="surface_position must be 1 finite point"):
        risnet.Scenario(2, 4, surface_position=torch.zeros(2, requires_grad=True))
