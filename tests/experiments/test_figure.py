import math

import pytest
import torch
import yaml

from risnet.cli.arguments import config_directory
from risnet.experiments import sweep
from risnet.experiments.schemes import build_source
from risnet.plot.sweeps import thresholds
from tests.helpers import config, read_csv

FIGURES = {path.stem: yaml.safe_load(path.read_text())["figure"] for path in config_directory().glob("figure/*.yaml")}
TINY = ["data.users=2", "data.elements=10", "data.samples=2", "data.power_dbm=20"]


@pytest.mark.parametrize("name", sorted(FIGURES))
def test_every_figure_at_one_tiny_point(command, name):
    first = {
        "elements": 12,
        "blocks": 2,
        "bandwidth": 1e6,
        "users": 2,
        "surplus": 6,
        "power": 20,
        "direct": -130,
        "bits": 2,
        "error": 0.1,
        "frames": 3,
        "speed": 10,
        "spacing": 0.25,
    }
    axes = [f"figure.axes.{axis}.values=[{first.get(axis, 'rician')}]" for axis in FIGURES[name].get("axes", {})]
    short = ["data.frames=4", "figure.measure.frames=8", "figure.measure.every=4"] * (name == "tracking")
    sizes = ["data.samples=2"] if name in ("downlink_frames", "power_frames") else TINY[name == "surfaces_elements" :]
    run = command("figure", f"figure={name}", "ours=true", *sizes, *axes, *short)
    rows = read_csv(run / f"{name}.csv")
    assert len({row["scheme"] for row in rows}) >= 2 - (name == "nulling_connected")
    rows = [row for row in rows if (name, row["scheme"]) != ("power_frames", "no_surface")]  # it has no SNR in dB
    assert all(math.isfinite(float(row[FIGURES[name]["plot"]["y"]])) for row in rows)
    assert (run / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert (run / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert list(run.glob("tensorboard/*/events*"))


def test_another_figure_may_drop_the_kept_points_meanwhile(command, monkeypatch):
    original = sweep.Sweep._measure

    def measure(self, cfg):
        self.forget()  # as a figure with the same points does when it ends
        return original(self, cfg)

    monkeypatch.setattr(sweep.Sweep, "_measure", measure)
    run = command("figure", "figure=sum_rate_csi_error", *TINY, "figure.axes.error.values=[0.1,0.2]")
    assert {row["data.csi_error"] for row in read_csv(run / "sum_rate_csi_error.csv")} == {"0.1", "0.2"}


def test_an_interrupted_sweep_resumes(command, monkeypatch, tmp_path):
    overrides, measured = ["figure=sum_rate_csi_error", *TINY, "figure.axes.error.values=[0.1,0.2,0.3]"], []
    original = sweep.Sweep._measure

    def measure(self, cfg):
        measured.append(cfg.data.csi_error)
        if len(measured) == 3:
            raise KeyboardInterrupt
        return original(self, cfg)

    monkeypatch.setattr(sweep.Sweep, "_measure", measure)
    with pytest.raises(KeyboardInterrupt):
        command("figure", *overrides)
    resumed = read_csv(command("figure", *overrides) / "sum_rate_csi_error.csv")
    assert measured == [0.1, 0.2, 0.3, 0.3]
    assert not list(tmp_path.glob("outputs/figure/unfinished/*"))
    unbroken = read_csv(command("figure", *overrides) / "sum_rate_csi_error.csv")
    assert [row["sum_rate"] for row in resumed] == [row["sum_rate"] for row in unbroken]


def test_an_axis_must_be_a_config_key(command):
    with pytest.raises(SystemExit, match=r"data\.nothing is not a key"):
        command("figure", "figure=sum_rate_bits", "figure.axes.bits.key=data.nothing")


def test_thresholds_ignore_a_lucky_point():
    chances = {10: 0, 11: 0, 12: 0.3, 13: 0.96, 14: 0.9, 15: 1, 16: 0.97}
    rows = [{"elements": n, "nulled_fraction": p, "nulled_fraction_high": p + 0.06} for n, p in chances.items()]
    assert thresholds(rows) == {"never": 11, "mostly": 15, "mostly_low": 13}


def test_the_title_follows_the_settings(command, monkeypatch):
    titles = []
    monkeypatch.setattr("risnet.plot.style.save_figure", lambda figure, path: titles.append(figure.get_suptitle()))
    command("figure", "figure=sum_rate_bits", *TINY, "figure.axes.bits.values=[1]", "data.direct_db=-125")
    assert titles[0] == "K = 2, N = 10, rician fading, 20 dBm, direct links at -125 dB (2 trials a point)"


@pytest.mark.parametrize("data", ["data.direct_db=-120", "data=downlink"])
def test_the_direct_links_are_the_same_at_every_n(data):
    small, large = (build_source(config("figure", data, f"data.elements={n}").data).test().true for n in (10, 30))
    assert torch.equal(small.direct, large.direct)
