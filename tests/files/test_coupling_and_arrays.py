"""Files of coupled elements, and of pairs with several antennas."""

import numpy as np
import pytest
import scipy.io
import torch

import risnet
from tests.helpers import numpy_any_rates, passive, read_csv, read_npz, small


def assert_same(loaded, channel):
    assert type(loaded) is type(channel)
    for name in ("tx", "rx", "cascaded", "direct", "mutual_coupling", "power", "noise"):
        if getattr(channel, name) is None:
            assert getattr(loaded, name) is None
        else:
            torch.testing.assert_close(getattr(loaded, name), getattr(channel, name))


@pytest.mark.parametrize("extension", ["npz", "mat", "h5", "pt"])
@pytest.mark.parametrize("batch", [(), (8,), (1, 3)])
def test_our_own_files_keep_both(tmp_path, extension, batch):
    arrays = small("arrays", *batch)
    channels = [
        small("mutual pairs", *batch),
        small("mutual mimo", *batch),
        arrays,
        arrays.with_mutual_coupling(passive(*batch)),
    ]
    channels.append(risnet.MimoChannel.from_cascaded(arrays.cascaded, arrays.direct))
    channels.append(risnet.Scenario(2, 4, antennas=1, subcarriers=4, mutual_coupling="dipoles").sample(2, 0))
    for number, channel in enumerate(channels):
        risnet.save_channel(channel, path := tmp_path / f"{number}.{extension}")
        assert_same(risnet.load_channel(path), channel)
    assert risnet.load_channel(path, mutual_coupling=False).mutual_coupling is None


def test_they_have_a_version_of_their_own_and_store_a_common_matrix_once(tmp_path):
    risnet.save_channel(small("mutual pairs", 5), tmp_path / "a.npz")
    stored = read_npz(tmp_path / "a.npz")
    assert (stored["format_version"], stored["mutual_coupling"].shape) == (6, (8, 8))


def lab_file(path, channel, **more):
    hops = {"G": channel.tx.permute(2, 1, 0), "Hr": channel.rx.permute(2, 1, 0), "direct": channel.direct}
    scipy.io.savemat(path, {name: x.numpy() for name, x in hops.items()} | {"power": 4.0, "noise": 1.0} | more)
    axes = {"tx": "element user sample", "rx": "element user sample", "direct": "sample receiver transmitter"}
    return lambda more_axes=None, **settings: risnet.load_channel(
        path, "G", "Hr", axes=axes | (more_axes or {}), **settings
    )


def test_a_variable_in_a_labs_own_order(tmp_path):
    channel = small("pairs", 3).with_mutual_coupling(each := passive(3))
    load = lab_file(tmp_path / "lab.mat", channel, S=each.transpose(1, 2, 0), S0_re=each[0].real, S0_im=each[0].imag)
    assert_same(load(mutual_coupling="S"), channel)
    assert_same(load({"mutual_coupling": "element element sample"}, mutual_coupling="S"), channel)
    assert_same(load(mutual_coupling="S0"), channel.with_mutual_coupling(each[0]))
    with pytest.warns(UserWarning, match="S looks like a mutual coupling but is left out"):
        assert load().mutual_coupling is None


@pytest.mark.parametrize(
    ("matrix", "complaint"),
    [
        (risnet.dipole_impedances(8).numpy(), "look like impedances in ohms"),
        (passive(elements=9), "a port for each of N = 8"),
        (passive().reshape(4, 16), "must have the shape"),
        (passive(norm=1.5), "not passive"),
        (passive(8), "not settled"),
        (passive(2), "does not fit"),
    ],
)
def test_a_bad_variable_is_named(tmp_path, matrix, complaint):
    with pytest.raises(ValueError, match=complaint):
        lab_file(tmp_path / "lab.mat", small("pairs", 3), S=matrix)(mutual_coupling="S")


def touchstone(path, matrices, header="# GHz S RI R 50"):
    """As the standard lays it out: a row of the matrix starts a line, which holds at most four entries."""
    lines = ["! measured on the bench", header]
    for gigahertz, matrix in matrices.items():
        rows = [
            " ".join(f"{x.real:.12g} {x.imag:.12g}" for x in row[first : first + 4])
            for row in matrix
            for first in (0, 4)
        ]
        lines += [f"{gigahertz} {rows[0]}", *rows[1:]]
    path.write_text("\n".join(lines) + "\n")


def test_a_touchstone_file_is_read_at_a_frequency(tmp_path):
    channel, low = small("pairs", 3), passive()
    high, load = low * np.exp(0.2j), lab_file(tmp_path / "lab.mat", channel)
    touchstone(tmp_path / "board.s8p", {3.4: low, 3.6: high})
    assert_same(load(mutual_coupling="board.s8p", frequency=3.4e9), channel.with_mutual_coupling(low))
    assert_same(
        load(mutual_coupling=tmp_path / "board.s8p", frequency=3.55e9),
        channel.with_mutual_coupling(0.25 * low + 0.75 * high),
    )
    for settings, complaint in (
        ({}, "say which frequency"),
        ({"frequency": 3.5}, "outside the file's 3.4e.09 to 3.6e.09 Hz"),
    ):
        with pytest.raises(ValueError, match=complaint):
            load(mutual_coupling="board.s8p", **settings)
    with pytest.raises(ValueError, match="must be the path of one"):
        load(frequency=3.5e9)
    with pytest.raises(FileNotFoundError, match="named as mutual_coupling"):
        load(mutual_coupling="other.s8p")


def test_other_touchstone_files(tmp_path):
    channel, impedances = small("pairs", 3), risnet.dipole_impedances(8).numpy()
    load = lab_file(tmp_path / "lab.mat", channel)
    touchstone(tmp_path / "z.s8p", {3.5: impedances / 50}, "# GHz Z RI R 50")
    assert_same(
        load(mutual_coupling="z.s8p"), channel.with_mutual_coupling(risnet.coupling_from_impedances(impedances))
    )
    touchstone(tmp_path / "coarse.s8p", {3: passive(), 4: -passive()}, "# GHz S RI R 75")
    with pytest.warns(UserWarning, match="75 ohms"), pytest.warns(UserWarning, match="only rough"):
        load(mutual_coupling="coarse.s8p", frequency=3.5e9)
    with pytest.raises(ValueError, match="a port for each element"):
        lab_file(tmp_path / "large.mat", small("pairs", 3, elements=9))(mutual_coupling="z.s8p")


def test_a_labs_pairs_with_several_antennas(tmp_path):
    link = small("arrays", 5)
    parts = {
        "tx": link.tx.permute(3, 2, 1, 0),
        "rx": link.rx.permute(3, 2, 1, 0),
        "direct": link.direct.permute(3, 4, 1, 2, 0),
    }
    scipy.io.savemat(
        tmp_path / "lab.mat", {name: x.numpy() for name, x in parts.items()} | {"power": 4.0, "noise": 1.0}
    )
    axes = {"tx": "element antenna user sample", "rx": "element user_antenna user sample"}
    axes["direct"] = "user_antenna antenna receiver transmitter sample"
    assert_same(risnet.load_channel(tmp_path / "lab.mat", axes=axes), link)

    np.savez(tmp_path / "ours.npz", tx=link.tx, rx=link.rx, direct=link.direct, power=4.0, noise=1.0)
    assert_same(
        risnet.load_channel(tmp_path / "ours.npz", axes="sample user antenna user_antenna element", downlink=False),
        link,
    )
    with pytest.raises(ValueError, match="pairs with several antennas"):
        risnet.load_channel(tmp_path / "ours.npz")


@pytest.mark.parametrize("system", ["arrays", "mutual pairs"])
def test_the_commands_solve_and_compare_a_file(command, tmp_path, system):
    risnet.save_channel(link := small(system, 3, 2).with_axes("subcarrier"), path := tmp_path / "site.npz")
    saved = read_npz(command("solve", f"data.path={path}", "effort=fast") / "solution.npz")
    solution = risnet.Solution(torch.from_numpy(saved["v"]), precoder=saved.get("precoder"))
    np.testing.assert_allclose(saved["rates"], numpy_any_rates(link, solution), rtol=1e-6)
    assert saved["format_version"] == (4 if system == "arrays" else 3)
    (row, *_) = read_csv(command("solve", f"data.path={path}", "effort=fast", "format=csv") / "solution.csv")
    assert ("precoder_re_1_1_2_1" in row) == (system == "arrays")
    assert len(read_csv(command("compare", f"data.path={path}", "shared=null") / "results.csv")) == 3


@pytest.mark.parametrize(
    "data", [["data.antennas=2", "data.user_antennas=2"], ["data.antennas=2"], ["data.mutual_coupling=dipoles"]]
)
def test_a_model_is_trained_and_its_file_solves(command, data):
    data = ["data.users=2", "data.elements=9", "data.samples=4", *data]
    short = [
        "data.validation_samples=4",
        "trainer.max_epochs=1",
        "steps_per_epoch=2",
        "batch_size=4",
        "model.ascent.steps=4",
    ]
    run = command("train", *data, *short, "trainer.enable_progress_bar=false")
    rates = {row["scheme"]: float(row["sum_rate"]) for row in read_csv(run / "results.csv")}
    assert rates["model"] > 0.7 * rates["sum_rate_fast"]
    solved = read_npz(command("solve", *data, f"checkpoint={run / 'model.pt'}") / "solution.npz")
    assert solved["rates"].sum(-1).mean() == pytest.approx(rates["model"], rel=1e-3)
