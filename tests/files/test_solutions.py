"""Solution files for real surfaces."""

import numpy as np
import pytest

import risnet
from risnet import Surface
from tests.helpers import (
    numpy_rates,
    read_csv,
    read_npz,
)

SMALL = ["data.users=2", "data.elements=16", "data.samples=3"]


LAB = {
    "plain": ("-5.2,0\n-4.7,92\n", "utf-8"),
    "titled": ("Sweep at 5.15 GHz\r\nstate,magnitude (dB),phase (deg)\r\n0,-5.2,0\r\n1,-4.7,92\r\n\r\n", "utf-8-sig"),
    "german": ("Phase [°];Betrag [dB]\r\n0;-5,2\r\n;\r\n92;-4,7\r\n", "cp1252"),
    "tabs": ("mag_dB\tphase_deg\r\n-5.2\t0\r\n-4.7\t92\r\n", "utf-16"),
}


def test_solution_files_hold_what_is_reflected(command, tmp_path):
    (tmp_path / "lab states.csv").write_text(LAB["plain"][0])
    keys = [*SMALL, "surface.states=lab states.csv", "+surface.fixed={3: 0}"]
    run = command("solve", *keys, "save_channels=true")
    stored, table = read_npz(run / "solution.npz"), Surface(states=tmp_path / "lab states.csv").states.numpy()
    np.testing.assert_allclose(stored["v"], table[stored["state"]] * (np.arange(16) != 3), atol=1e-6)
    np.testing.assert_allclose(
        numpy_rates(risnet.load_channel(run / "channels.npz"), stored["v"]), stored["rates"], atol=1e-4
    )
    row = read_csv(command("solve", *keys, "format=csv") / "solution.csv")[1]
    assert (int(row["state_5"]), float(row["amplitude_3"]), row["format_version"]) == (stored["state"][1, 5], 0, "2")


@pytest.mark.parametrize(
    ("corner", "expected"),
    [
        ("top_left", "7F00" + "FF00" * 15),
        ("top_right", "00FE" + "00FF" * 15),
        ("bottom_left", "FF00" * 15 + "7F00"),
        ("bottom_right", "00FF" * 15 + "00FE"),
    ],
)
def test_hex(command, tmp_path, corner, expected):
    on = (np.arange(256) % 16 < 8) & (np.arange(256) > 0)  # the first half of each row, but for the first element
    np.savez(
        tmp_path / "a.npz",
        tx=np.where(on, -1 + 0j, 1)[None, None],
        rx=np.ones((1, 1, 256), complex),
        direct=[[[99j**4]]],
    )
    keys = ["data.path=a.npz", "data.shape=[16,16]", "data.noise_dbm=130", "surface.states=[1,-1]", f"corner={corner}"]
    assert (command("solve", *keys, "format=hex") / "solution.hex").read_text() == expected + "\n"


@pytest.mark.parametrize(
    ("keys", "message"), [(["bits=2"], "one bit an element"), (["bits=1", "corner=left"], "corner must")]
)
def test_hex_is_refused_before_solving(command, keys, message):
    with pytest.raises(SystemExit, match=message):
        command("solve", *SMALL, "format=hex", *keys)
