"""The policy for a few complex gains of one link, and the objective on which it trains."""

import numpy as np
import pytest
import torch

import risnet
from risnet.objectives.received_power import RECEIVED_POWER
from risnet.support.grouping import Grouping
from tests.helpers import last_weights, read_csv


def policy():
    torch.manual_seed(0)
    return risnet.PilotPolicy(1, (4, 4), horizon=8, width=8, one_link=True).eval()


def plane_waves(snr, direct=False):
    """The hops are lines of sight alone, and the SNR is that of one element."""
    rng = np.random.default_rng(0)
    slopes = rng.uniform(-np.pi, np.pi, (64, 2))
    waves = np.exp(1j * (slopes @ np.indices((4, 4)).reshape(2, -1) + rng.uniform(0, 6, (64, 1))))
    around = 4 * np.exp(1j * rng.uniform(0, 6, (64, 1, 1))) if direct else None
    return risnet.Channel(np.ones((64, 1, 16), complex), waves[:, None], around, power=snr, noise=1.0)


def share_of_the_best_power(channel, v):
    links = channel.cascaded.numpy()[:, 0, 0]
    around = 0 if channel.direct is None else channel.direct.numpy()[:, 0, 0]
    return np.mean(abs((links * v.numpy()).sum(-1) + around) ** 2 / (abs(links).sum(-1) + abs(around)) ** 2)


def controlled(channel, frames, model, steps=None, **settings):
    known = {"power": channel.power, "noise": channel.noise, "direct": channel.direct is not None}
    controller = risnet.Controller(1, 16, frames, model=model, **known, **settings)
    rng = torch.Generator().manual_seed(0)
    for _ in range(steps or frames):
        controller.observe(risnet.measure(channel, controller.pattern().unsqueeze(-2), rng).squeeze(-3))
    return controller


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("snr", [10.0, 1e8])
def test_it_finds_a_plane_wave_from_fewer_frames_than_elements_even_untrained(snr, direct):
    channel = plane_waves(snr, direct)
    with torch.no_grad():
        assert share_of_the_best_power(channel, risnet.ClosedLoop(8, model=policy())(channel).v) > 0.6


def test_it_keeps_to_a_surfaces_states():
    channel = plane_waves(100.0)
    with torch.no_grad():
        v = risnet.ClosedLoop(8, model=policy(), surface=risnet.Surface(bits=2))(channel).v
    np.testing.assert_allclose(v.numpy() ** 4, 1, atol=1e-4)
    assert share_of_the_best_power(channel, v) > 0.45


def test_a_controller_resumes_and_goes_on_past_the_budget():
    channel, model = plane_waves(100.0), policy()
    with torch.no_grad():
        first, second = controlled(channel, 8, model, steps=3), controlled(channel, 8, model, steps=1)
        second.load_state_dict(first.state_dict())
        torch.testing.assert_close(second.pattern(), first.pattern())
        assert share_of_the_best_power(channel, controlled(channel, 8, model, 40, drift=1e-6).solution().v) > 0.9


def test_it_is_for_one_link():
    with pytest.raises(ValueError, match="one link only"):
        risnet.PilotPolicy(2, (4, 4), one_link=True)


def test_the_received_power_is_the_snr():
    channel, v = plane_waves(3.0), torch.ones(64, 16, dtype=torch.complex128)
    value = RECEIVED_POWER.value(channel, v, Grouping(channel.batch_shape, ()), None)
    np.testing.assert_allclose(value, 3 * abs(channel.cascaded.numpy().sum((1, 2, 3))) ** 2, rtol=1e-6)


def test_it_trains_on_a_file_of_another_array(command, tmp_path):
    risnet.save_channel(plane_waves(1.0), tmp_path / "site.npz")
    short = ["trainer.max_epochs=1", "steps_per_epoch=3", "batch_size=4", "trainer.enable_progress_bar=false"]
    small = [f"data.path={tmp_path / 'site.npz'}", "model.policy.elements=[4,4]", "model.policy.width=8"]
    run = command("train", "experiment=link_pilots", *short, *small, "model.policy.least_frames=5")  # for the search
    assert any(weight.any() for name, weight in last_weights(run).items() if name.endswith("log_odds"))
    powers = {row["scheme"]: row["mean_power_db"] for row in read_csv(run / "results.csv")}
    assert float(powers["known_channel"]) == pytest.approx(10 * np.log10(16**2), abs=0.01)
    assert float(powers["site_lmmse"]) < float(powers["known_channel"])
