"""Downlinks in files."""

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch

import risnet
from risnet import Downlink, DownlinkScenario
from tests.helpers import numpy_downlink_rates, read_csv, read_npz

SMALL = ["data.users=2", "data.antennas=3", "data.elements=12", "data.samples=4"]


def site(users=3, antennas=4, elements=16, samples=4, seed=0, **settings):
    return DownlinkScenario(users, antennas, elements, **settings).sample(samples, seed, torch.complex128)


@pytest.mark.parametrize("extension", ["npz", "mat", "h5", "pt"])
def test_channel_files_hold_a_downlink(tmp_path, extension):
    link = site(3, 3).with_levels(power=[1, 2, 3, 4])  # M = K, so that shapes alone cannot tell
    risnet.save_channel(link, path := tmp_path / f"a.{extension}")
    loaded = risnet.load_channel(path)
    assert isinstance(loaded, Downlink)
    for name in ("tx", "rx", "direct", "power", "noise"):
        assert torch.equal(getattr(loaded, name), getattr(link, name))


def test_a_users_file_is_read_as_a_downlink_on_request(tmp_path, command):
    link = site()
    np.savez(tmp_path / "a.npz", tx=link.tx, rx=link.rx)
    with pytest.raises(ValueError, match="look like a downlink"):
        risnet.load_channel(tmp_path / "a.npz")
    assert torch.equal(risnet.load_channel(tmp_path / "a.npz", downlink=True).tx, link.tx)
    scipy.io.savemat(tmp_path / "a.mat", {"G": link.tx.numpy().T, "H": link.rx.numpy().T})
    axes = "data.axes={tx: element antenna sample, rx: element user sample}"
    rows = read_csv(command("compare", "data.path=a.mat", "data.tx=G", "data.rx=H", axes) / "results.csv")
    rates = {row["scheme"]: float(row["sum_rate"]) for row in rows}
    assert rates["sum_rate_balanced"] > rates["random_wmmse"] > rates["no_surface"] == 0


@pytest.mark.parametrize("format", ["npz", "csv"])
def test_solution_files_hold_the_precoder(command, format):
    run = command("solve", "data=downlink", *SMALL, f"format={format}", "save_channels=true")
    if format == "csv":
        rows = read_csv(run / "solution.csv")

        def block(name):
            return np.array([[float(value) for key, value in row.items() if key.startswith(name)] for row in rows])

        precoder = (block("precoder_re") + 1j * block("precoder_im")).reshape(4, 3, 2)
        stored = {
            "v": np.exp(1j * block("phase")),
            "precoder": precoder,
            "rates": block("rate"),
            "format_version": block("format")[0],
        }
    else:
        stored = dict(read_npz(run / "solution.npz"))
    link = risnet.load_channel(run / "channels.npz")
    np.testing.assert_allclose(numpy_downlink_rates(link, stored["v"], stored["precoder"]), stored["rates"], atol=1e-4)
    assert stored["format_version"] == 2


@pytest.fixture(scope="module")
def stored(reference_dir):
    def read(name):
        path = reference_dir / f"downlink_{name}.npz"
        return risnet.load_channel(path, downlink=True), read_npz(path)["weights"]

    return read
