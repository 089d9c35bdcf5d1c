"""Shared settings, several antennas, the least power and the newer surfaces, through the commands and their files."""

import numpy as np
import pytest
import scipy.io
import torch
import yaml

import risnet
from tests.helpers import numpy_any_rates, read_csv, read_npz, small

SMALL = ["data.users=2", "data.elements=8", "data.samples=2"]
DOWNLINK = ["data=downlink", "data.antennas=3", "data.power_dbm=50", *SMALL]
PROBLEMS = {
    "subcarriers": [*SMALL, "data.subcarriers=3"],
    "draws of a downlink": [*DOWNLINK, "data.draws=3"],
    "mimo": [*DOWNLINK, "data.user_antennas=2"],
    "least power": [*DOWNLINK, "objective=min_power", "rates=[1,2]"],
    "connected": [*SMALL, "surface.connected=4"],
    "two-sided": [*DOWNLINK, "data.behind=[1]", "surface.coupled=true"],
    "active": [*DOWNLINK, "surface.amplifier_power=0.1", "data.subcarriers=2"],
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_solution_file_holds_all_that_gives_its_rates(command, problem):
    run = command("solve", *PROBLEMS[problem], "effort=fast", "save_channels=true")
    stored, channel = read_npz(run / "solution.npz"), risnet.load_channel(run / "channels.npz")
    parts = {"v", "precoder", "scattering", "transmission", "behind", "amplifier_noise"} & set(stored)
    solution = risnet.Solution(**{name: torch.from_numpy(stored[name]) for name in parts})
    np.testing.assert_allclose(numpy_any_rates(channel, solution), stored["rates"], rtol=1e-3, atol=1e-5)
    assert stored["v"].size == 2 * 8
    assert stored["format_version"] == (2 if problem == "least power" else 3)
    rows = read_csv(command("solve", *PROBLEMS[problem], "effort=fast", "format=csv") / "solution.csv")
    np.testing.assert_allclose(
        [float(row["rate_1"]) for row in rows], stored["rates"].reshape(2, -1, 2).mean(1)[:, 1], rtol=1e-3
    )
    assert {f"{name}_re" for name in parts - {"v", "behind", "amplifier_noise"}} <= {
        title[: title.find("_re") + 3] for title in rows[0]
    }


@pytest.mark.with_plots
@pytest.mark.parametrize("problem", PROBLEMS)
def test_compare_picks_schemes_that_serve(command, problem):
    run = command("compare", *PROBLEMS[problem])
    rows = {row["scheme"]: row for row in read_csv(run / "results.csv")}
    assert {row["samples"] for row in rows.values()} == {"2"}
    if problem == "least power":
        assert float(rows["min_power_balanced"]["power_dbm"]) < float(rows["min_power_random"]["power_dbm"])
        assert float(rows["min_power_random"]["power_dbm_difference"]) > 0
    if problem == "subcarriers":
        assert sorted(rows, key=lambda name: float(rows[name]["sum_rate"]))[::3] == ["centre_channel", "each_channel"]
    assert (run / "plots" / "convergence.png").exists()


def test_a_file_names_its_subcarriers_and_hex_holds_the_one_setting(command):
    channel = small("pairs", 2, 5)
    hops = {"tx": channel.tx.numpy().T, "rx": channel.rx.numpy().T, "direct": channel.direct[:, 0].numpy().T}
    scipy.io.savemat("wide.mat", hops | {"noise": np.arange(1.0, 6)})
    axes = (
        "{tx: element user subcarrier sample, rx: element user subcarrier sample, direct: transmitter receiver sample}"
    )
    loaded = risnet.load_channel("wide.mat", axes=yaml.safe_load(axes))
    torch.testing.assert_close((loaded.tx, loaded.direct), (channel.tx, channel.direct[:, :1].expand(2, 5, 2, 2)))
    assert loaded.noise[1, :, 0].tolist() == [1, 2, 3, 4, 5]
    arguments = ["data.path=wide.mat", f"data.axes={axes}", "bits=1", "format=hex", "effort=fast"]
    for shared, lines in (("auto", 2), ("subcarrier", 2), ("[0,1]", 1), ("null", 10)):
        assert len((command("solve", *arguments, f"shared={shared}") / "solution.hex").read_text().split()) == lines


def test_draws_come_before_subcarriers_and_user_antennas_make_a_mimo_downlink(tmp_path):
    link = small("mimo", 3, 5)
    np.savez(tmp_path / "mine.npz", tx=link.tx[0].numpy(), rx=link.rx.permute(1, 4, 3, 2, 0).numpy())
    axes = {"tx": "subcarrier antenna element", "rx": "subcarrier element user_antenna user draw"}
    loaded = risnet.load_channel(tmp_path / "mine.npz", axes=axes)
    torch.testing.assert_close((loaded.tx, loaded.rx), (link.tx[:1].expand(3, -1, -1, -1), link.rx))
    np.savez(tmp_path / "odd.npz", tx=link.tx[0, :4].numpy(), rx=link.rx.permute(1, 4, 3, 2, 0).numpy())
    with pytest.raises(ValueError, match="do not agree"):
        risnet.load_channel(tmp_path / "odd.npz", axes=axes)


@pytest.mark.parametrize(
    ("program", "arguments", "message"),
    [
        (
            "compare",
            ["surface.connected=2", "scheme=[eigen_ap]"],
            "AlternatingProjection cannot serve a connected surface",
        ),
        ("compare", ["data.draws=2", "scheme=[eigen_ap]"], "AlternatingProjection cannot share one setting"),
        ("solve", ["data.draws=2", "data.frames=4"], "shared= does not combine with pilots"),
        ("solve", ["shared=subcarrier"], "the data has no named axis"),
        ("solve", ["objective=min_power", "rates=1"], "the least power does not combine with pairs"),
        ("solve", ["data=downlink", "objective=min_power"], "needs rates"),
        ("train", ["experiment=debug", "surface.connected=2", "model=learned"], "cannot serve a connected.*=ascent"),
        ("train", ["experiment=debug", "data.draws=2", "model=learned"], "cannot share one setting.*=ascent"),
        ("train", ["experiment=debug", "data=downlink", "objective=min_power"], "needs rates"),
        ("train", ["experiment=debug", "rates=1"], "no other objective takes them"),
        ("train", ["experiment=debug", "objective=min_power", "rates=1"], "does not combine with pairs"),
    ],
)
def test_what_cannot_be_served_is_refused(command, program, arguments, message):
    with pytest.raises(SystemExit, match=message):
        command(program, *SMALL, *arguments)
