"""A testbed's log goes in, and the best pattern comes out."""

import numpy as np
import pytest
import scipy.io

import risnet
from risnet.files.frames import read_frames
from tests.pilots.loops import db_from_the_best, rayleigh_link

LINK = rayleigh_link(1, 16, direct=True)[0]
STATES = np.random.default_rng(0).integers(0, 2, (96, 16))
GAINS = risnet.measure(LINK, 1 - 2.0 * STATES, 0)[:, 0, 0].numpy()
DBM = (20 * np.log10(np.abs(GAINS.astype(complex))) + 30).round(1)
BITS = ["".join(map(str, row)) for row in STATES]
HEX = [f"{int(bits, 2):04X}" for bits in BITS]
NAMES = {"patterns": "patterns", "measured": "measured"}


def read(tmp_path, lines, corner="top_left"):
    (tmp_path / "log.csv").write_text("\n".join(lines))
    return read_frames(tmp_path / "log.csv", NAMES, None, risnet.Surface(bits=1), (4, 4), corner)


@pytest.mark.parametrize(
    ("titles", "row"),
    [
        ("pattern,rssi (dBm)", lambda i: f"!0x{HEX[i]},{DBM[i]}"),
        ("Power [dB];Config", lambda i: f"{DBM[i]};0X{HEX[i].lower()}".replace(".", ",")),
        ("hex\tRSRP", lambda i: f"{HEX[i]}\t{DBM[i]}"),
        ("n,time,tx power (dBm),pattern,level_dbm,note", lambda i: f"{i},12:00:{i % 60:02},20,0x{HEX[i]},{DBM[i]},ok"),
        ("states,rssi", lambda i: f"{BITS[i]},{DBM[i]}"),
        ("states,rssi", lambda i: f"{' '.join(BITS[i])},{DBM[i]}"),
        (",".join(f"e{n}" for n in range(16)) + ",dBm", lambda i: f"{','.join(BITS[i])},{DBM[i]}"),
    ],
    ids=["!0x", "0X", "bare", "other columns", "bits", "a list", "a column each"],
)
def test_every_layout_gives_the_same_frames(tmp_path, titles, row):
    recording = read(tmp_path, ["Chamber, second run", titles, *map(row, range(96))])
    np.testing.assert_array_equal(recording.patterns, STATES)
    np.testing.assert_array_equal(recording.measured, DBM)
    assert recording.feedback == "power_db"


@pytest.mark.parametrize(("corner", "flips"), [("top_right", 2), ("bottom_left", 1), ("bottom_right", (1, 2))])
def test_the_corner_orders_hex_patterns(tmp_path, corner, flips):
    recording = read(tmp_path, ["pattern,power (mW)", *(f"0x{text},1.5" for text in HEX)], corner)
    np.testing.assert_array_equal(recording.patterns, np.flip(STATES.reshape(-1, 4, 4), flips).reshape(-1, 16))
    assert recording.feedback == "power"


@pytest.mark.parametrize(
    ("line", "message"),
    [("0x12G4,-40", "'G', which is no hex digit"), ("0x124,-40", "3 hex digits"), ("0x1234,-4o", "-4o")],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    rows = [f"0x{text},{power}" for text, power in zip(HEX, DBM, strict=True)]
    with pytest.raises(ValueError, match=f"line 7.*{message}"):
        read(tmp_path, ["pattern,rssi", *rows[:5], line, *rows[5:]])


def test_a_row_without_a_reading_is_a_lost_frame(tmp_path):
    rows = [f"0x{text},{'' if i == 2 else DBM[i]}" for i, text in enumerate(HEX)]
    with pytest.warns(UserWarning, match="lost frames; the first is line 4"):
        assert np.isnan(read(tmp_path, ["pattern,rssi", *rows]).measured).nonzero()[0].tolist() == [2]


def test_a_log_gives_the_best_pattern(command, tmp_path, capsys):
    rows = [f"!0x{text},{power}" for text, power in zip(HEX, DBM, strict=True)]
    keys = ["data=pilots", "data.path=log.csv", "surface.bits=1", "format=hex"]
    (tmp_path / "log.csv").write_text("\n".join(rows))
    with pytest.raises(SystemExit, match=r"give data\.feedback=power_db"):
        command("solve", *keys)
    (tmp_path / "log.csv").write_text("\n".join(["pattern,rssi (dBm)", *rows]))
    answer = int((command("solve", *keys) / "solution.hex").read_text().strip().removeprefix("!"), 16)
    assert db_from_the_best(LINK, [1 - 2 * int(bit) for bit in f"{answer:016b}"]) > -0.7
    assert "% of their variation" in capsys.readouterr().out


def test_grids_of_switches_give_the_best_pattern(command, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"config": STATES.reshape(-1, 2, 8).transpose(1, 2, 0), "s21": 1e3 * GAINS})
    keys = ["data.patterns=config", "data.measured=s21", "data.axes={config: row column frame, s21: frame}"]
    run = command("solve", "data=pilots", "data.path=a.mat", *keys, "surface.bits=1")
    assert db_from_the_best(LINK, np.load(run / "solution.npz")["v"]) > -0.1
