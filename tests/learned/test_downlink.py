"""The downlink's unrolled layer."""

import pytest
import torch

import risnet
from risnet import Downlink, DownlinkScenario
from tests.helpers import QUICK, assert_unit_modulus, read_csv


def site(users=3, antennas=4, elements=16, samples=4, seed=0, **settings):
    return DownlinkScenario(users, antennas, elements, **settings).sample(samples, seed, torch.complex128)


def assert_within_power(link, solution):
    assert_unit_modulus(solution.v)
    assert solution.precoder.shape == (*link.batch_shape, link.antennas, link.users)
    assert (solution.precoder.abs().square().sum((-2, -1)) <= link.power * (1 + 1e-5)).all()


def test_the_layers_gradient_in_the_channel_is_exact():
    link, layer = site(2, 2, 4, samples=1), risnet.UnrolledDownlink(3, 1).eval()

    def rate(tx, rx):
        moved = Downlink(tx * 1e-4, rx * 1e-3, link.direct, link.power, link.noise)
        return risnet.sum_rate(link, layer(moved))

    assert torch.autograd.gradcheck(
        rate, [(link.tx * 1e4).requires_grad_(), (link.rx * 1e3).requires_grad_()], atol=1e-4
    )


@pytest.mark.parametrize("steps", [16, 100])
def test_the_layer_is_steady_at_any_depth(steps):
    link = site(3, 6, 36, 8, direct_loss=None, power_dbm=65)
    found, best = (
        risnet.sum_rate(link, s(link)).mean() for s in (risnet.UnrolledDownlink(steps, 6), risnet.solver("sum_rate"))
    )
    assert found > 0.96 * best


def test_training_picks_the_layer_and_resumes(command, capsys):
    command("train", "data=downlink", "--cfg", "job")
    assert "wmmse_fp:" in capsys.readouterr().out
    run = command("train", "data=downlink", QUICK[0], QUICK[-1], "data.antennas=4", "scheme=[random_wmmse]")
    rates = {row["scheme"]: row["sum_rate"] for row in read_csv(run / "results.csv")}
    assert rates["model"] != rates["untrained"]
    other = site(2, 5, 9)
    assert_within_power(other, risnet.load_model(run / "model.pt")(other))
    assert (command("train", f"resume={run}", "trainer.max_epochs=3") / "model.pt").exists()
