"""Pilots in the commands."""

import pytest
import scipy.io

import risnet
from tests.helpers import QUICK, draw, events, numpy_rates, read_csv, read_npz
from tests.pilots.loops import patterns


def test_data_frames_holds_every_scheme_to_pilots(command):
    small = ["data.users=3", "data.elements=25", "data.samples=8", "scheme=[sum_rate_fast]"]
    few, many, known = (
        float(read_csv(command("compare", *small, f"data.frames={frames}") / "results.csv")[0]["sum_rate"])
        for frames in (3, 60, "null")
    )
    assert few < 0.7 * many < 0.7 * known


@pytest.mark.parametrize("name", ["solve", "compare", "train"])
def test_bits_and_surface_bits_mean_the_same(command, name):
    keys = ["data.users=2", "data.elements=12", "data.samples=4", "data.frames=8"]
    keys += {"solve": ["format=csv"], "compare": ["scheme=[sum_rate_fast,closed_loop]"], "train": QUICK}[name]
    runs = [command(name, *keys, key) for key in ("bits=1", "surface.bits=1")]
    file, column = ("solution.csv", "rate_0") if name == "solve" else ("results.csv", "sum_rate")
    short, long = ([float(row[column]) for row in read_csv(run / file)] for run in runs)
    assert short == pytest.approx(long, rel=1e-3)


def test_a_scheme_on_a_grid_also_measures_on_it(command):
    keys = ["data.users=2", "data.elements=12", "data.samples=4", "data.frames=8", "scheme=[discrete_balanced]"]
    short, long = (read_csv(command("compare", *keys, key) / "results.csv")[0] for key in ("bits=1", "surface.bits=1"))
    assert short["sum_rate"] == long["sum_rate"]


@pytest.mark.with_plots
def test_a_run_with_pilots_shows_its_frames_and_its_bounds(command, capsys):
    run = command("train", *QUICK, "data.frames=12", "data.direct_db=-120")
    rows = {row["scheme"]: row for row in read_csv(run / "results.csv")}
    assert [(name, row["frames"]) for name, row in rows.items()][-3:] == [
        ("eigen_ap", "12"),
        ("known_channel", ""),
        ("no_surface", ""),
    ]
    assert float(rows["known_channel"]["sum_rate"]) > float(rows["model"]["sum_rate"])
    assert "| frames |" in capsys.readouterr().out
    curve = events(run, "model").Scalars("convergence/sum_rate")
    assert [point.step for point in curve] == [2, 4, 6, 8, 10, 12]
    assert curve[-1].value > curve[0].value
    assert list(read_csv(run / "learning.csv")[0]) == ["step", "model", "eigen_ap", "known_channel", "no_surface"]
    assert all(events(run, name).Scalars("val/sum_rate") for name in ("known_channel", "no_surface"))


def test_recorded_pilots_are_solved_from_a_file(command, tmp_path):
    channel, v = draw(2, 16, 1, power_dbm=40)[0], patterns(40, 16)
    scipy.io.savemat(
        tmp_path / "a.mat", {"V": v.numpy().T, "Y": risnet.measure(channel, v, 0).numpy().transpose(1, 2, 0)}
    )
    keys = ["data=pilots", "data.path=a.mat", "data.patterns=V", "data.measured=Y", "data.power_dbm=40"]
    with pytest.raises(SystemExit, match=r"needs data\.axes"):
        command("solve", *keys)
    run = command("solve", *keys, "data.axes={patterns: element frame, measured: receiver sender frame}")
    found = numpy_rates(channel, read_npz(run / "solution.npz")["v"]).sum()
    assert found > 0.9 * risnet.sum_rate(channel, risnet.maximize_sum_rate(channel))


def test_powers_are_compared_with_the_labs_methods(command):
    run = command("compare", "data=link", "data.frames=48", "data.elements=[4,4]", "data.samples=8", "surface.bits=1")
    powers = {row["scheme"]: float(row["snr_db"]) for row in read_csv(run / "results.csv") if row["snr_db"]}
    assert powers["known_channel"] >= powers["closed_loop"] > max(powers["best_random"], powers["greedy_flips"])
    assert {"sample_means", "beam_sweep"} < set(powers)
