"""Schemes that see an aged channel, and a controller that follows moving users."""

import pytest
import torch

import risnet
from risnet import DownlinkScenario, LearnedPredictor, LinearPredictor, Scenario, Surface, with_age
from risnet.experiments.data import Batch
from risnet.experiments.tracking import track
from tests.helpers import gaussian, read_csv


def test_an_aged_channel_holds_nothing_of_the_later_times():
    channel = DownlinkScenario(2, 2, 4, draws=2, times=7, subcarriers=3).sample(4, 0)
    seen, present = with_age(channel, 2)
    assert (seen.age, seen.named_axes) == (2, {"draw": 1, "subcarrier": 2})
    assert torch.equal(present.rx, channel.rx[:, :, 6])
    assert torch.equal(seen.rx, channel.rx[:, :, 4])
    assert torch.equal(torch.cat([seen[:1], seen[1:]]).past.direct, channel.direct[:, :, :5].movedim(2, 3))
    assert present.past is None


def test_the_linear_predictor_continues_three_tones_exactly():
    tones = torch.exp(1j * torch.arange(7.0).double().outer(torch.tensor([0.9, -0.4, 2.0]).double()))
    rx = (tones @ torch.from_numpy(gaussian(3, 2 * 16))).view(7, 2, 16)
    seen, present = with_age(risnet.Channel(gaussian(2, 16), rx, noise=1.0).with_axes("time"), 3)
    predicted = LinearPredictor().predict(seen)
    torch.testing.assert_close(predicted.rx, present.rx, atol=1e-3, rtol=0)
    assert predicted.noise.max() < 1.01 < LinearPredictor(order=0).predict(seen).noise.min()


@pytest.mark.parametrize(
    ("scenario", "problem", "error"),
    [
        (Scenario(3, 24, times=6, speed=8), {}, None),
        (Scenario(3, 24, times=6, speed=8, direct_db=-120), {}, 1e-5),
        (Scenario(2, 8, times=6, speed=8, subcarriers=2), {"surface": Surface(connected=2), "shared": 1}, None),
        (DownlinkScenario(2, 4, 8, power_dbm=45, times=6, speed=8, user_antennas=2), {}, None),
    ],
)
def test_predictors_beat_the_stale_channel_and_the_learned_one_has_a_gradient(scenario, problem, error):
    channel = scenario.sample(8, 0)
    seen, present = with_age(channel, 2, error and risnet.with_csi_error(channel, error))
    learned = LearnedPredictor(risnet.solver("sum_rate", "fast", **problem))
    schemes = {"stale": risnet.solver("sum_rate"), "linear": LinearPredictor(), "learned": learned}
    stale, *others = (row["sum_rate"] for row in risnet.compare(schemes, seen, true=present, **problem))
    assert min(others) > 1.1 * stale
    risnet.sum_rate(present[:2], learned(seen[:2])).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in learned.parameters())
    assert learned.net.layers[-1].bias.grad.all()


@pytest.mark.full
def test_a_short_run_beats_the_linear_predictor_and_its_file_draws_the_figure(command):
    sizes = ["data.users=2", "data.elements=12", "data.samples=96"]
    steps = ["steps_per_epoch=40", "trainer.max_epochs=1", "learning_rate=0.01", "data.validation_samples=16"]
    run = command("train", "experiment=aging", *sizes, *steps, "logger=none")
    rates = {row["scheme"]: float(row["sum_rate"]) for row in read_csv(run / "results.csv")}
    assert rates["model"] > rates["untrained"] > rates["linear_predictor"] > rates["age_aware"] > rates["sum_rate_fast"]
    drawn = command(
        "figure", "figure=aging", *sizes, f"checkpoint={run / 'model.pt'}", "figure.axes.speed.values=[0,15]"
    )
    rows = [float(row["sum_rate"]) for row in read_csv(drawn / "aging.csv")]
    assert max(rows[:4]) < 1.02 * min(rows[:4])  # nothing ages at rest
    assert rows[-1] == pytest.approx(rates["model"], rel=1e-4)


def test_a_predictor_trains_on_a_file(command):
    risnet.save_channel(DownlinkScenario(2, 2, 8, times=30, draws=2, speed=10).sample(20, 0), "walk.npz")
    run = command("train", "experiment=debug", "data.path=walk.npz", "data.age=1", "model=predictor", "scheme=[]")
    assert read_csv(run / "results.csv")[0]["samples"] == "3"


@pytest.mark.filterwarnings("ignore::risnet.MisfitWarning")
def test_the_controller_follows_moving_users_with_the_drift_that_the_manual_names():
    channel = Scenario(3, 25, times=120, speed=1.5, interval=1e-4).sample(8, 0)
    rows = track(risnet.ClosedLoop(24, (5, 5)), Batch(channel, channel), drift=1e-4, frames=120, every=120)
    known, tracked, frozen = (row["sum_rate"] for row in rows)
    assert tracked > max(0.8 * known, 1.2 * frozen)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: with_age(Scenario(2, 4).sample(2, 0), 1), "needs a channel with a time axis"),
        (lambda: with_age(Scenario(2, 4, times=3).sample(2, 0), 3), "needs more than that many times"),
        (lambda: LinearPredictor()(Scenario(2, 4).sample(2, 0)), "needs a channel's past"),
        (lambda: LearnedPredictor()(with_age(Scenario(2, 4, times=3).sample(2, 0), 1).seen), "the past has only 2"),
        (lambda: risnet.Multistart(LinearPredictor())(Scenario(2, 4).sample(2, 0)), "inside another stage"),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(ValueError, match=message):
        work()


def test_moving_transmitters_are_predicted_as_moving_receivers_are():
    moving = risnet.Scenario(3, 36, times=6, speed=10).sample(32, 0)
    swapped = risnet.Channel(moving.rx, moving.tx).with_axes("time")
    rates = []
    for channel in (moving, swapped):
        seen, present = risnet.with_age(channel, 2)
        rates.append(risnet.sum_rate(present, risnet.LinearPredictor()(seen)).mean())
    assert rates[1] > 0.93 * rates[0]
    assert rates[1] > 1.2 * risnet.sum_rate(present, risnet.maximize_sum_rate(seen)).mean()
