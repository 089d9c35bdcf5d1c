"""The learned policy."""

import pytest

import risnet
from risnet import ClosedLoop, Controller
from tests.helpers import last_weights, read_csv
from tests.pilots.loops import control, db_from_the_best

SITE = {
    "users": 3,
    "antennas": 8,
    "elements": 100,
    "direct": True,
    "power": 0.1,
    "pilot_power": 1.0,
    "noise": 10**-11.5,
}


@pytest.mark.parametrize(("frames", "least"), [(2, 4.3), (5, 5.0), (10, 5.25), (40, 5.35)])
def test_the_released_policy(frames, least):
    link = risnet.DownlinkScenario().sample(500 if frames < 10 else 200, 123)
    controller = Controller(frames=frames, model=risnet.pretrained("downlink_pilots"), **SITE)
    for seed in range(frames):
        controller.observe(risnet.measure(link, controller.pattern().unsqueeze(-2), seed, 1.0)[:, 0])
    assert risnet.sum_rate(link, controller.solution()).mean() > least


@pytest.mark.parametrize(("change", "message"), [({"users": 4}, "belongs to a site"), ({"frames": 41}, "at most 40")])
def test_the_released_policy_refuses_other_sizes(change, message):
    with pytest.raises(ValueError, match=message):
        Controller(**SITE | {"frames": 5, "model": risnet.pretrained("downlink_pilots")} | change)


def test_every_part_of_a_policy_gets_a_gradient():
    link = risnet.DownlinkScenario(2, 2, 9, power_dbm=40).sample(8, 0)
    policy = risnet.PilotPolicy(2, 9, 2, horizon=3, width=8, steps=2, least_frames=3)
    risnet.sum_rate(link, ClosedLoop(3, model=policy)(link)).mean().backward()
    assert policy.free.grad[0, 0].any()  # the first pattern, which all samples share
    assert all(p.grad.isfinite().all() and p.grad.any() for p in (policy.beam, *policy.filter.parameters()))


def test_a_policy_trains_on_a_file_and_is_compared_from_its_checkpoint(command, tmp_path):
    risnet.save_channel(risnet.DownlinkScenario(2, 2, 9, power_dbm=40).sample(40, 0), tmp_path / "site.npz")
    data = ["data=file", "data.path=site.npz", "data.frames=2"]
    sizes = ["model.policy.users=2", "model.policy.antennas=2", "model.policy.elements=[3,3]", "model.policy.width=8"]
    short = ["trainer.max_epochs=1", "steps_per_epoch=2", "batch_size=4", "trainer.enable_progress_bar=false"]
    run = command("train", "experiment=downlink_pilots", *data, *sizes, *short, "scheme=[]", "model.policy.horizon=4")
    assert last_weights(run)["stages.0.clocks"].any()
    rows = read_csv(command("compare", *data, f"checkpoint={run / 'model.pt'}", "scheme=[site_lmmse]") / "results.csv")
    assert [row["scheme"] for row in rows] == ["site_lmmse", "checkpoint", "known_channel", "no_surface"]
    with pytest.raises(SystemExit, match=r"needs data\.frames"):
        command("compare", *data[:2], f"checkpoint={run / 'model.pt'}")


def test_the_released_policy_for_powers_needs_few_readings_in_any_unit():
    channel, surface = risnet.Scenario(1, 64, tx_positions=[[25, -25, -20]]).sample(256, 123), risnet.Surface(bits=1)
    settings = {"noise": None, "surface": surface, "model": risnet.pretrained("link_powers")}
    for offset in (0, 90):
        solution = control(channel, 8, "power_db", lambda x, _, offset=offset: x + offset, **settings).solution()
        assert db_from_the_best(channel, solution.v) > -2
    with pytest.raises(ValueError, match="feedback"):
        Controller(1, 64, 8, model=settings["model"])


def test_a_policy_for_powers_trains(command):
    short = ["trainer.max_epochs=1", "steps_per_epoch=3", "batch_size=4", "trainer.enable_progress_bar=false"]
    small = ["data.elements=[4,4]", "data.samples=4", "data.validation_samples=4", "model.policy.horizon=8"]
    run = command("train", "experiment=link_powers", *short, *small, "model.policy.width=8")
    assert any(weight.any() for name, weight in last_weights(run).items() if name.endswith("log_odds"))
