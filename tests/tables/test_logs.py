"""A testbed's log goes in, and the best pattern comes out."""

import numpy as np
import pytest
import scipy.io

import risnet
from risnet.files.frames import read_frames
from tests.helpers import read_npz
from tests.pilots.loops import db_from_the_best, rayleigh_link

LINK = rayleigh_link(1, 16, direct=True)[0]
STATES = np.random.default_rng(0).integers(0, 2, (96, 16))
GAINS = risnet.measure(LINK, 1 - 2.0 * STATES, 0)[:, 0, 0].numpy()
DBM = (20 * np.log10(np.abs(GAINS.astype(complex))) + 30).round(1)
BITS = ["".join(map(str, row)) for row in STATES]
HEX = [f"{int(bits, 2):04X}" for bits in BITS]
CSI = " ".join(map(str, range(-60, 68)))
BY_NAME = sorted(range(16), key=str)
NAMES = {"patterns": "patterns", "measured": "measured"}


def joined(cells):
    return ",".join(map(str, cells))


def columns(form, count=16):
    return joined(form.format(n) for n in range(count))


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
        ("pattern,power (dB)", lambda i: f"!0x{HEX[i][:2]} !0x{HEX[i][2:]},{DBM[i]}"),
        ("pattern,rssi", lambda i: f"#0X{HEX[i]},{DBM[i]}"),
        ("pattern,rssi", lambda i: f"0b{BITS[i]},{DBM[i]}"),
        (",pattern,rssi", lambda i: f"{i},{STATES[i]},{DBM[i]}"),
        ("pattern,rssi", lambda i: f'"{STATES[i].reshape(4, 4)}",{DBM[i]}'),
        ("pattern,rssi", lambda i: f'"{STATES[i].tolist()}",{DBM[i]}'),
        ("pattern,rssi", lambda i: f'"{(STATES[i] > 0).tolist()}",{DBM[i]}'),
        ("pattern,rssi", lambda i: f"{1.0 - 2 * STATES[i]},{DBM[i]}"),
        ("pattern,kind,rssi,channel,csi", lambda i: f"!0x{HEX[i]},DATA,{DBM[i]},6,[{CSI}]"),
        (columns("x{}") + ",power (dBm)", lambda i: f"{joined(1 - 2 * STATES[i])},{DBM[i]}"),
        (columns("cell{}") + ",kept,dBm", lambda i: f"{joined(STATES[i] > 0)},{i % 3 > 0},{DBM[i]}"),
        (columns("{}") + ",rssi", lambda i: f"{joined(STATES[i])},{DBM[i]}"),
        (joined(f"{r}{c}" for r in "ABCD" for c in "1234") + ",rssi", lambda i: f"{joined(STATES[i])},{DBM[i]}"),
        (joined(f"e{n}" for n in BY_NAME) + ",rssi", lambda i: f"{joined(STATES[i][BY_NAME])},{DBM[i]}"),
        ("pattern,Amplitude", lambda i: f"0x{HEX[i]},{DBM[i]}"),
        ("pattern,magnitude", lambda i: f"0x{HEX[i]},{DBM[i]}"),
        ("pattern,S21 Log Mag", lambda i: f"0x{HEX[i]},{DBM[i]}"),
        ("pattern,path loss (dB)", lambda i: f"0x{HEX[i]},{-DBM[i]}"),
        ("pattern,angle (deg),S21 (dB),best so far (dB)", lambda i: f"0x{HEX[i]},30,{DBM[i]},{DBM[: i + 1].max()}"),
    ],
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
    assert db_from_the_best(LINK, read_npz(run / "solution.npz")["v"]) > -0.1


def test_titles_from_e100_on_are_no_hex_digits(tmp_path):
    states = np.random.default_rng(1).integers(0, 2, (20, 128))
    lines = [columns("e{}", 128) + ",rssi", *(f"{joined(row)},-5{row[0]}" for row in states)]
    np.testing.assert_array_equal(read(tmp_path, lines).patterns, states)


@pytest.mark.parametrize(
    ("title", "exponent"), [("|S21|^2", 1), ("|S21|²", 1), ("power (mW)", 1), ("|S21|", 2), ("Amplitude", 2)]
)
def test_an_amplitude_is_squared_and_a_power_is_not(tmp_path, title, exponent):
    values = np.abs(GAINS).astype(float)
    recording = read(tmp_path, [f"pattern,{title}", *(f"0x{text},{x}" for text, x in zip(HEX, values, strict=True))])
    np.testing.assert_allclose(recording.measured, values**exponent)
    assert recording.feedback == "power"


@pytest.mark.parametrize(
    ("titles", "row", "message"),
    [
        ("pattern,amplitude", lambda i: f"0x{HEX[i]},{i - 50.5}", "data.feedback=power_db"),
        ("pattern,rssi,snr", lambda i: f"0x{HEX[i]},{DBM[i]},{DBM[i] + 90:.1f}", "data.measured="),
        ("pattern,rssi", lambda i: f"{int(HEX[i], 16):05},{DBM[i]}", "decimal or hex"),
        ("board1,board2,rssi", lambda i: f"0x{HEX[i][:2]},0x{HEX[i][2:]},{DBM[i]}", "data.patterns=FIRST:LAST"),
        ("pattern,rssi", lambda i: f"[1 0 1 ... 0 1 1],{DBM[i]}", "NumPy has left out"),
        ("pattern,rssi,note", lambda i: f"0x{HEX[i]},{DBM[i]},{'x' * 200_000 * (i == 3)}", "line 5 has a cell of more"),
    ],
)
def test_what_is_ambiguous_is_refused_with_what_settles_it(tmp_path, titles, row, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, [titles, *map(row, range(96))])


def test_the_command_says_what_it_took_each_column_for(command, tmp_path, capsys):
    rows = [f"0x{text[:2]},0x{text[2:]},{-power},{power}" for text, power in zip(HEX, DBM, strict=True)]
    (tmp_path / "log.csv").write_text("\n".join(["board1,board2,path loss (dB),rssi", *rows]))
    (tmp_path / "cell.csv").write_text("code,dB,deg\n0,0,0\n1,0,180\n")
    keys = ["data.patterns=board1:board2", "data.measured=path loss (dB)", "surface.states=cell.csv"]
    run = command("solve", "data=pilots", "data.path=log.csv", *keys)
    printed = capsys.readouterr().out
    assert "'path loss (dB)' as a loss in dB" in printed
    assert printed.count("'deg' as a phase in degrees") == 1
    assert db_from_the_best(LINK, read_npz(run / "solution.npz")["v"]) > -0.7


@pytest.mark.parametrize("extension", ["npz", "mat"])
def test_patterns_may_be_flags(tmp_path, extension):
    path, arrays = tmp_path / f"log.{extension}", {"patterns": STATES > 0, "path_loss_db": -DBM}
    np.savez(path, **arrays) if extension == "npz" else scipy.io.savemat(path, arrays)
    axes = {"patterns": "frame element", "measured": "frame"}
    recording = read_frames(path, NAMES | {"measured": "path_loss_db"}, axes, risnet.Surface(bits=1), None, "top_left")
    np.testing.assert_array_equal(recording.patterns, STATES)
    np.testing.assert_array_equal(recording.measured.ravel(), DBM)


def test_a_first_row_is_never_dropped(tmp_path):
    rows = [f"{joined(STATES[i] > 0)},{DBM[i] if i else ''}" for i in range(96)]
    with pytest.warns(UserWarning, match="lost frames; the first is line 2"):
        np.testing.assert_array_equal(read(tmp_path, [columns("e{}") + ",rssi", *rows]).patterns, STATES)
    rows = [f"{'0x' if i else 'oops'}{HEX[i]},{DBM[i]},6,{'[1 2]' if i else 'none at all'}" for i in range(96)]
    with pytest.raises(ValueError, match="line 2"):
        read(tmp_path, ["pattern,rssi,channel,csi", *rows])
