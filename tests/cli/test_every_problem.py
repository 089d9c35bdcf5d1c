"""Every problem that risnet solves can be trained on, by its own model or a user's, whose file the commands take."""

import numpy as np
import pytest
import torch
import yaml

import risnet
from risnet import Surface
from tests.helpers import assert_within_limits, events, last_weights, read_csv, read_npz, weights

SIZES = ["data.users=3", "data.elements=20", "data.samples=8"]
PROBLEMS = {
    "wideband": (["data.subcarriers=3"], "sum_rate"),
    "bits": (["surface.bits=1"], "sum_rate"),
    "connected": (["surface.connected=4", "objective=min_rate"], "min_rate"),
    "active": (["data=downlink", "surface.amplifier_power=0.1", "data.draws=2"], "sum_rate"),
    "antennas": (["data=downlink", "data.user_antennas=2"], "sum_rate"),
    "two-sided": (["data=downlink", "data.behind=[2]", "objective=min_power", "rates=0.5"], "min_power"),
    "states": (["data=downlink", "surface.states=[0.9,0.6j,-0.7]", "surface.fixed={3:0}"], "sum_rate"),
}
NETWORK = """
import torch, risnet
import yaml

class PerElement(torch.nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head, self.layer = head, torch.nn.Linear(2, head.features)

    def settings(self):
        return {"head": self.head}

    def forward(self, channel):
        path = channel.cascaded.flatten(len(channel.batch_shape), -2)[..., 0, :].sgn()
        shared = [slice(None), *[slice(1)] * (path.ndim - 2)]
        return self.head(channel, self.layer(torch.view_as_real(path[tuple(shared)])))


def fairness(channel, v):
    return risnet.rates(channel, v).log().sum(-1)
"""
CONFIG = """
net:
  _target_: networks.PerElement
  head: {_target_: risnet.SurfaceHead, surface: "${surface}", objective: "${objective}", rates: "${rates}"}
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "networks.py").write_text(NETWORK)
    (tmp_path / "model" / "own.yaml").write_text(CONFIG)
    return ["--config-dir", tmp_path]


def rows_of(run, name="results.csv"):
    return {row["scheme"]: row for row in read_csv(run / name)}


@pytest.mark.parametrize("model", ["ours", "own"])
@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.full] * (x == "active")) for x in PROBLEMS])
def test_a_model_is_trained_and_its_file_gives_the_same_figures(name, model, command, own):
    keys, objective = PROBLEMS[name]
    chosen = ["model=own"] if model == "own" else ["model.ascent.steps=3"]
    chosen += ["scheme.wmmse_rcg=null", "scheme.wmmse_fp=null"] * (name == "states")  # they are slow
    run = command("train", *own, "experiment=debug", "logger=none", *keys, *chosen)
    table, column = rows_of(run), "power_dbm" if objective == "min_power" else objective
    assert {f"{objective}_fast", f"{objective}_balanced"} < table.keys()
    assert table["model"]["samples"] == "8"
    kept = torch.load(run / "checkpoints" / "last.ckpt", weights_only=False)["risnet_best"]["weights"]
    untrained_won = any(not torch.equal(kept[key], last) for key, last in last_weights(run).items())
    assert table["model"][column] != table["untrained"][column] or untrained_won or name in ("bits", "states")

    stored = [*own, *keys, *SIZES, f"checkpoint={run / 'model.pt'}", "allow=[networks.PerElement]"]
    again = rows_of(command("compare", *stored, "scheme=[]"))["checkpoint"]
    assert float(again[column]) == pytest.approx(float(table["model"][column]), rel=1e-4)
    solved = read_npz(command("solve", *stored) / "solution.npz")
    assert solved["rates"].sum(-1).mean() == pytest.approx(float(table["model"]["sum_rate"]), rel=1e-4)
    assert solved["v"].size == 8 * 20


def test_a_file_keeps_its_surface_but_shares_as_the_run_does(command, own):
    for chosen in ([], ["model=own"]):
        run = command("train", *own, "experiment=debug", "data.subcarriers=2", "surface.connected=2", *chosen)
        stored = [*own, *SIZES, f"checkpoint={run / 'model.pt'}", "allow=[networks.PerElement]"]
        assert read_npz(command("solve", *stored) / "solution.npz")["scattering"].shape == (8, 10, 2, 2)
        drawn = command(
            "figure", *stored, "figure=bandwidth", "figure.axes.bandwidth.values=[2e7]", "data.subcarriers=2"
        )
        assert float(rows_of(drawn, "bandwidth.csv")["checkpoint"]["sum_rate"]) > 0
        band = risnet.Scenario(3, 20, subcarriers=2).sample(2, 0)
        solution = risnet.load_model(run / "model.pt", "networks.PerElement")(band)
        assert solution.v.shape == (2, 1, 20)
        assert_within_limits(band, Surface(connected=2), solution, rounding=1e-5)


@pytest.mark.parametrize("keys", [["data.axes='subcarrier sample user element'"], ["shared=0"]])
def test_a_files_shared_axis_may_come_first_or_have_no_name(keys, command):
    band = risnet.Scenario(2, 8, subcarriers=3).sample(20, 0)
    np.savez("band.npz", tx=band.tx.transpose(0, 1), rx=band.rx.transpose(0, 1))
    run = command("train", "experiment=debug", "data.path=band.npz", *keys)
    assert {row["samples"] for row in rows_of(run).values()} == {"3"}
    assert risnet.load_model(run / "model.pt")(band).v.shape == (20, 1, 8)


@pytest.mark.parametrize(
    ("keys", "rival"),
    [
        (["objective=nulling", "surface.connected=2"], "nulling_balanced"),
        (["objective=networks.fairness", "data.subcarriers=2", "data.behind=[0]"], "maximize"),
        (["data.csi_error=0.05", "data.draws=2", "weights=[1,2,3]"], "sum_rate_fast"),
    ],
)
def test_other_objectives_and_estimates(keys, rival, command, own):
    assert rival in rows_of(command("train", *own, "experiment=debug", *keys))


@pytest.mark.with_plots
@pytest.mark.full
def test_the_least_power_is_charted_and_resumes(command):
    keys = [
        "experiment=debug",
        "data=downlink",
        "objective=min_power",
        "rates=2",
        "data.subcarriers=2",
        "scheduler=none",
    ]
    whole, half = command("train", *keys), command("train", *keys, "trainer.max_epochs=1", "logger=none")
    resumed = command("train", f"resume={half}", "trainer.max_epochs=2")
    for name, weight in weights(whole / "model.pt").items():
        np.testing.assert_allclose(weights(resumed / "model.pt")[name], weight, atol=1e-6)
    assert "val/power_dbm" in events(whole, "model").Tags()["scalars"]
    assert (whole / "plots" / "learning.png").exists()
    learner = risnet.training.Learner.load_from_checkpoint(whole / "checkpoints" / "last.ckpt")
    assert (learner.objective.name, learner.objective.rates, learner.shared) == ("min_power", 2, (1,))


@pytest.mark.parametrize(
    ("keys", "is_ascent"),
    [
        ([], False),
        (["objective=min_rate"], False),
        (["data=downlink"], False),
        (["data=downlink", "objective=min_rate"], True),
        (["bits=2"], True),
        (["bits=2", "model.unrolled.steps=8"], False),
        (["bits=2", "objective=nulling"], False),
        (["bits=2", "init_from=sum_rate"], False),
        (["bits=2", "data.frames=8"], False),
        (["surface.min_amplitude=0.2"], True),
    ],
)
def test_the_first_models_stay_the_default_where_they_serve_or_are_asked_for(command, capsys, keys, is_ascent):
    command("train", *keys, "--cfg", "job")
    assert ("risnet.UnrolledAscent" in capsys.readouterr().out) == is_ascent


@pytest.mark.parametrize("program", ["train", "compare"])
@pytest.mark.parametrize(
    "settings", [{"data": {"subcarriers": 4}}, {"surface": {"connected": 2}}, {"surface": {"bits": 2}}]
)
def test_a_config_file_gets_the_defaults_of_the_same_keys_on_the_command_line(
    command, capsys, tmp_path, program, settings
):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump({"defaults": [program, "_self_"], **settings}))
    keys = [f"{group}.{key}={value}" for group, some in settings.items() for key, value in some.items()]
    configs = []
    for arguments in (keys, ["--config-dir", tmp_path, "--config-name", "mine"]):
        command(program, *arguments, "--cfg", "job")
        configs.append(yaml.safe_load(capsys.readouterr().out))
    assert configs[0] == configs[1]
