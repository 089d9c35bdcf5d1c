"""Tables as labs save them: states, groups and hops."""

import numpy as np
import pytest
from hypothesis import given, strategies

import risnet
from risnet import Surface
from tests.helpers import read_csv

DB, DEGREES = np.array([-0.5, -1, -1.5, -2]), np.array([0, 90, 180, 270])
STATES = 10 ** (DB / 20) * np.exp(1j * np.radians(DEGREES))
LINEAR, RADIANS = np.abs(STATES), np.radians(DEGREES)
SMALL = ["data.users=2", "data.elements=8", "data.samples=2", "effort=fast"]

pytestmark = pytest.mark.filterwarnings("error")


def table(titles, *columns, delimiter=","):
    rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([titles] * bool(titles) + rows) + "\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="cell.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


TABLES = {
    "notes": table("magnitude (dB),phase (deg),note", DB, DEGREES, ["reference", "2nd try", "", "3"]),
    "notes without titles": table("", DB, DEGREES, ["reference", "measured twice", "", ""]),
    "notes on a ragged row": "-0.5,0,reference\n-1,90\n-1.5,180\n-2,270,the last\n",
    "notes after spaces": "-0.5 0 the reference\n-1 90\n-1.5 180 # at 25 C\n-2 270\n",
    "a remark in the last cell": "-0.5,0 # reference\n-1,90\n-1.5,180\n-2,270 % the last\n",
    "radians": table("State,MagDb,PhaseRad", range(4), DB, RADIANS),
    "capitals": table("PHASERAD,MAGDB", RADIANS, DB),
    "multiples of pi": table("phase/pi,loss (dB)", DEGREES / 180, -DB),
    "parts": table("Im,Re", STATES.imag, STATES.real),
    "I and Q": table("I,Q", STATES.real, STATES.imag),
    "both forms": table("re(S11),im(S11),dB(S11),ang_deg(S11)", STATES.real, STATES.imag, DB, DEGREES),
    "linear": table("amplitude,phase (deg)", LINEAR, DEGREES),
    "bars": table("|S11|,∠S11 (°)", LINEAR, DEGREES),
    "percent": table("Magnitude [%],Angle [deg]", 100 * LINEAR, DEGREES),
    "German": table("Zustand;Winkel (Grad);Betrag (dB)", range(4), DEGREES, DB, delimiter=";").replace(".", ","),
    "units in a second line": table("phase,magnitude\nrad,dB", RADIANS, DB),
    "units in the cells": table("", [f"{x} deg" for x in DEGREES], [f"{x} dB" for x in DB]),
    "spaces": table("# phase (rad) magnitude (dB)", RADIANS, DB, delimiter=" "),
    "a commented header": table("# phase_deg mag_dB", DEGREES, DB),
    "an instrument's settings": "Analyser 2\nPoints,4\nDate,2024-03-01\n" + table("dB,deg", DB, DEGREES) + "END\n",
    "pandas": table(",magnitude (dB),phase (deg)", range(4), DB, DEGREES),
    "pandas without names": table(",0,1", range(4), DB, 1.0 * DEGREES),
    "complex cells": table("state,gamma", range(3, -1, -1), STATES[::-1]),
    "a range of pi": table("dB,phase (rad; -pi to pi)", DB, RADIANS),
    "a range up to 2 pi": table("dB,phase (0 to 2pi)", DB, RADIANS),
    "a range in brackets": table('dB,"phase [0, 2π)"', DB, RADIANS),
    "turns": table("dB,phase/2pi", DB, DEGREES / 360),
    "squared": table("|S11|^2,phase (deg)", LINEAR**2, DEGREES),
    "reflectance": table("Reflectance,phase (deg)", LINEAR**2, DEGREES),
    "a power magnitude": table("power magnitude,phase (deg)", LINEAR**2, DEGREES),
    "theta after its magnitude": table("amplitude,theta (deg)", LINEAR, DEGREES),
    "one direction": table("Theta [deg],dB(S11),ang_deg(S11)", [30] * 4, DB, DEGREES),
    "en dashes": table("state,dB,deg", range(4), DB, DEGREES).replace("-", "\N{EN DASH}"),
    "shuffled codes": table("code,dB,deg", [7, 0, 3, 1], DB[[3, 0, 2, 1]], DEGREES[[3, 0, 2, 1]]),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_same_states_however_they_were_saved(write, name):
    np.testing.assert_allclose(Surface(states=write(TABLES[name])).states, STATES, atol=1e-12)


@given(strategies.permutations(range(4)), strategies.sampled_from([str.upper, str.lower, str.title]))
def test_columns_may_come_in_any_order_and_case(tmp_path_factory, order, case):
    titles, columns = ["Bias (V)", "S11 (dB)", "Phase (rad)", "Note"], [[0, 3, 6, 12], DB, RADIANS, ["a", "", "b", ""]]
    path = tmp_path_factory.mktemp("table") / "cell.csv"
    path.write_text(table(case(",".join(titles[i] for i in order)), *(columns[i] for i in order)))
    np.testing.assert_allclose(Surface(states=path).states, STATES, atol=1e-12)


@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize("bad", ["n/a", "#DIV/0!", "", "9O", "oops", "nan", "1.2.3"])
@pytest.mark.parametrize("titles", ["", "dB,deg"])
def test_a_bad_value_is_named_and_its_row_is_never_dropped(write, titles, bad, row):
    phases = [bad if index == row else phase for index, phase in enumerate(DEGREES)]
    with pytest.raises(ValueError, match=f"line {row + 1 + bool(titles)}, column 2"):
        Surface(states=write(table(titles, DB, phases)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("", DB, RADIANS), "may be degrees or radians"),
        (table("dB,phase", DB, RADIANS), "may be degrees or radians"),
        (table("", LINEAR, DEGREES), "may be in dB or linear"),
        (table("magnitude,phase", -DB, DEGREES), "may be in dB or linear"),
        (table("magnitude (dB),bias", DB, DEGREES), "needs a magnitude and a phase"),
        (table("re,im,dB,deg", LINEAR, 0 * DB, DB, DEGREES), "disagree"),
        (table("Freq(Hz),S11(DB),S11(DEG)", 5e9 + 1e8 * np.arange(4), DB, DEGREES), "one state at 4 frequencies"),
        (table("freq,state,dB,deg", [5, 5, 6, 6], [0, 1, 0, 1], DB, DEGREES), "needs a unit"),
        (table("state,dB,deg", [0, 1, 1, 2], DB, DEGREES), "state 1 is listed twice"),
        (table("element,dB,deg", [0, 0, 2, 2], DB, DEGREES), "2 follows 0"),
        (table("name,dB,deg", ["a", "#b", "c", "d"], DB, DEGREES), "line 3 may be a comment or a row"),
        (table("name,dB,deg", ["a", "b", "c", "Mean"], DB, DEGREES), "line 5 seems to sum up"),
        ("state,dB,deg\n0,-1,0\n1,-1,90\n2,OVLD,OVLD\n", "line 4, column 2"),
        ("state,dB,deg\n0,OVLD,OVLD\n1,-1,90\n2,-1,0\n", "line 2, column 2"),
        ("name,dB,deg\na,-1,0\nb,-1,90\nc,,\n", "line 4, column 2"),
        (table("", [1.3, 1.6, 2.1, 3.2], DEGREES), "or a label such as a size"),
        (table("Theta [deg],dB(S11)", DEGREES / 4, DB), "direction of incidence"),
        (table("S11(DB),S11(DEG),S21(DB),S21(DEG)", DB, DEGREES, DB, DEGREES), "S11 and S21.*parameter="),
        (table("dB,phase/2pi", DB, DEGREES), "too large for turns"),
        ("-1,0\n-1,90\nsecond cell\n-2,0\n-2,90\n", "line 3 has no numbers"),
    ],
)
def test_what_cannot_be_told_is_refused(write, text, message):
    with pytest.raises(ValueError, match=f"cell.csv: .*{message}"):
        Surface(states=write(text))


@pytest.mark.parametrize("title", ["Temperature (°C)", "phase error (deg)", "xyz"])
def test_numbers_that_are_not_understood_get_a_warning(write, title):
    with pytest.warns(UserWarning, match="is not understood, and is left out"):
        surface = Surface(states=write(table(f"{title},dB,deg", [21, 22, 22, 23], DB, DEGREES)))
    np.testing.assert_allclose(surface.states, STATES, atol=1e-12)


def test_states_in_columns_are_paired_by_their_names(write):
    text = table("element,off dB,on dB,on deg,off deg", [1, 0], DB[:2], DB[2:], DEGREES[2:], DEGREES[:2])
    np.testing.assert_allclose(Surface(states=write(text)).states, STATES[[[1, 3], [0, 2]]], atol=1e-12)


VOLTS = [0, 3, 6, 12]
SWEEPS = {
    "long": table(
        "Frequency (GHz),Bias (V),S11 (dB),S11 (deg)",
        [5.2] * 4 + [5.4] * 4,
        VOLTS * 2,
        [*(DB - 1), *DB],
        [*((DEGREES + 140) % 360 - 180), *DEGREES],
    ),
    "wide": table(
        "Bias (V),dB 5200 MHz,deg 5200 MHz,dB 5400 MHz,deg 5400 MHz", VOLTS, DB - 1, DEGREES - 40, DB, DEGREES
    ),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_frequency_is_picked_interpolated_or_asked_for(write, name):
    path = write(SWEEPS[name])
    surface = Surface(states=path, frequency=5.4e9)
    np.testing.assert_allclose(surface.states, STATES, atol=1e-12)
    assert surface.labels.tolist() == VOLTS
    halfway = STATES * (1 + 10 ** (-1 / 20)) / 2 * np.exp(-1j * np.radians(20))
    np.testing.assert_allclose(Surface(states=path, frequency=5.3e9).states, halfway, atol=1e-12)
    with pytest.raises(ValueError, match=r"measured at 5\.2, 5\.4 GHz"):
        Surface(states=path)
    for outside in (5.5e9, 5.4):
        with pytest.raises(ValueError, match="outside what is measured"):
            Surface(states=path, frequency=outside)


def test_a_frequency_that_would_do_nothing_is_refused(write):
    for states in ([1, -1], write(TABLES["linear"])):
        with pytest.raises(ValueError, match="frequency"):
            Surface(states=states, frequency=5e9)


@pytest.fixture
def touchstone(write):
    off = write("! diode off\n# GHz S DB R 50\n5.3 -0.5 10\n5.5 -0.5 -10\n", "off.s1p")
    return off, write(f"# Hz S RI R 50\r\n5.3e9 0 1\r\n5.4e9 {STATES[2].real} 0\r\n", "on.S1P")


def test_touchstone_files(write, touchstone):
    np.testing.assert_allclose(Surface(states=list(touchstone), frequency=5.4e9).states, STATES[::2], atol=1e-12)
    two_ports = write("# GHz S MA R 50\n5.4 1 0 1 0 1 0 1 0\n", "a.s2p")
    for states, message in (
        (touchstone[0], "one state at 2 frequencies"),
        ([touchstone[0], two_ports], "2 ports.*parameter="),
        ([touchstone[0], write("# GHz S MA R 50\n5.4 one 0\n", "b.s1p")], r"b\.s1p: .*not in Touchstone format"),
        ([touchstone[0], write(SWEEPS["long"])], "must hold one state"),
    ):
        with pytest.raises(ValueError, match=message):
            Surface(states=states, frequency=5.4e9)


@pytest.mark.usefixtures("touchstone")
def test_the_commands_take_touchstone_files(command):
    run = command("solve", *SMALL, "surface.states=[off.s1p,on.S1P]", "surface.frequency=5.4e9")
    with np.load(run / "solution.npz") as stored:
        np.testing.assert_allclose(stored["v"], STATES[::2][stored["state"]], atol=1e-6)


@pytest.mark.parametrize("settings", [{"states": [0, 180]}, {"fixed": {0: 90}}])
def test_a_magnitude_well_above_one_gets_a_warning(settings):
    with pytest.warns(UserWarning, match="a passive element reflects at most 1"):
        Surface(**settings)


@pytest.mark.parametrize("labels", [[0, 1, 3, 7], [0.5, 1.5, 3.3, 12.0], ["00", "01", "10", "11"], list("dcba")])
def test_labels_reach_the_solution_files(command, write, labels):
    keys = [*SMALL, f"surface.states={write(table('code,dB,deg', labels, DB, DEGREES))}"]
    with np.load(command("solve", *keys) / "solution.npz") as stored:
        nearest = np.abs(stored["v"][..., None] - STATES).argmin(-1)
        np.testing.assert_array_equal(stored["label"], np.array(labels)[nearest])
    row = read_csv(command("solve", *keys, "format=csv") / "solution.csv")[1]
    assert [row[f"label_{n}"] for n in range(8)] == [str(labels[state]) for state in nearest[1]]


@pytest.mark.parametrize(
    ("text", "reflecting"),
    [
        ("bit,dB,deg\n1,0,180\n0,0,0\n", {"0": 1, "1": -1}),
        ("Bias (V),dB,deg\n12,0,180\n0,0,0\n", {"0": 1, "1": -1}),
        ("diode,dB,deg\nON,0,180\nOFF,0,0\n", {"0": 1, "1": -1}),
        ("code,dB,deg\n7,0,180\n0,0,0\n3,0,90\n", {"0": 1, "7": -1, "3": 1j}),
    ],
)
def test_labels_reach_the_hex_file(command, write, text, reflecting):
    keys = [*SMALL, f"surface.states={write(text)}"]
    line = (command("solve", *keys, "format=hex") / "solution.hex").read_text().split()[0]
    symbols = line if len(reflecting) > 2 else f"{int(line, 16):08b}"
    with np.load(command("solve", *keys) / "solution.npz") as stored:
        from_the_top = stored["v"][0].reshape(2, 4)[::-1].ravel()  # a scenario's first row is the lowest
        np.testing.assert_allclose(from_the_top, [reflecting[symbol] for symbol in symbols], atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        table("element,group", range(8), np.arange(8) // 2),
        table("Group,Element", np.arange(8)[::-1] // 2, range(8, 0, -1)),
        table(",group", range(8), np.arange(8) // 2),
        table("element,group,note", range(8), "AABBCCDD", ["corner", *[""] * 7]),
        "0,0,1,1,top row\n2,2,3,3,\n",
        table("", np.arange(8) // 2),
    ],
)
def test_groups(write, text):
    assert Surface(groups=write(text)).groups.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


HOP = np.random.default_rng(0).standard_normal((8, 3, 2)).round(4).view(complex)[..., 0]
POLAR = (lambda x: 20 * np.log10(abs(x)), lambda x: np.angle(x, deg=True))
HOPS = {
    "pandas": lambda x: table(",".join(map(str, range(x.shape[1]))), *x.T),
    "pandas with its index": lambda x: table("," + ",".join(map(str, range(x.shape[1]))), range(8), *x.T),
    "numbered from 1": lambda x: table("element," + ",".join(map(str, range(1, x.shape[1] + 1))), range(1, 9), *x.T),
    "shuffled elements": lambda x: table("Element" + ",user" * x.shape[1], range(7, -1, -1), *x[::-1].T),
    "a note": lambda x: table("", *x.T, ["the corner", *[""] * 7]),
}


@pytest.mark.parametrize("users", [2, 3])
@pytest.mark.parametrize("name", HOPS)
def test_titles_and_row_numbers_are_no_part_of_a_hop(write, tmp_path, name, users):
    hop = HOP[:, :users]
    write(HOPS[name](hop.real), "h_re.csv")
    write(HOPS[name](hop.imag), "h_im.csv")
    parts = ("h_re.csv", "h_im.csv")
    np.testing.assert_array_equal(risnet.load_channel(tmp_path, parts, parts, axes="element user").tx, hop.T)


def test_a_hop_in_titled_pairs_of_columns(write, tmp_path):
    first, second = HOP.T[:2]
    write(table("Re 1,Im 1,Im 2,Re 2", first.real, first.imag, second.imag, second.real), "tx.csv")
    write(table("dB,deg,dB,deg", *(f(x) for x in (first, second) for f in POLAR)), "rx.csv")
    channel = risnet.load_channel(tmp_path, "tx.csv", "rx.csv", axes="element user")
    np.testing.assert_allclose([channel.tx, channel.rx], [HOP.T[:2]] * 2)


def test_a_lone_zero_above_one_column_gets_a_warning(write, tmp_path):
    write(table("0", HOP.real[:, 0]), "h_re.csv")
    write(table("0", HOP.imag[:, 0]), "h_im.csv")
    with pytest.warns(UserWarning, match="may be the columns' numbers"):
        risnet.load_channel(tmp_path, *[("h_re.csv", "h_im.csv")] * 2, axes="element user")


def test_octaves_handles_and_lazy_indices_hide_nothing(write):
    def matrix(name, value):
        return f"# name: {name}\n# type: complex matrix\n# rows: 1\n# columns: 2\n ({value},0) (0,{value})\n\n"

    handle = "# name: f\n# type: function handle\n@<anonymous>\n@(x) H_t * x\n# length: 1\n" + matrix("H_t", 9)
    index = "# name: i\n# type: lazy_index\n# name: index_value\n# type: scalar\n2\n"
    struct = "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 3\n" + handle + index + matrix("H_r", 2)
    channel = risnet.load_channel(
        write(matrix("H_t", 1) + handle + struct, "a.mat"), "H_t", "s.H_r", axes="user element"
    )
    assert (channel.tx.tolist(), channel.rx.tolist()) == ([[1, 1j]], [[2, 2j]])


def test_a_note_may_have_several_lines(write):
    text = table("dB,deg,note", DB, DEGREES, ['"reference\nmeasured 2 times"', "", "", ""])
    np.testing.assert_allclose(Surface(states=write(text)).states, STATES)


@pytest.mark.parametrize(
    ("text", "message"),
    [("element,group\n,0\n1,0\n2,1\n3,1\n", "line 2, column 1"), ("element\n0\n1\n2\n", "no column 'group'")],
)
def test_groups_with_a_part_missing_are_refused(write, text, message):
    with pytest.raises(ValueError, match=message):
        Surface(groups=write(text))


def test_a_hop_with_doubtful_titles_or_an_empty_column_says_so(write, tmp_path):
    write("0.0,1.0,2.0\n0.5j,0.25,0.75\n", "hop.csv")
    with pytest.warns(UserWarning, match="may be the columns' numbers"):
        risnet.load_channel(tmp_path, tx="hop.csv", rx="hop.csv", axes="element user")
    write("0,1,2,3\n0.5j,0.25,0.75,\n0.5,0.25,0.75,\n", "hop.csv")
    with pytest.raises(ValueError, match="no values"):
        risnet.load_channel(tmp_path, tx="hop.csv", rx="hop.csv", axes="element user")
