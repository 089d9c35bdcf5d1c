"""States as CST, HFSS and network analysers export them."""

import numpy as np
import pytest

from risnet import Surface

SIZES, DB, DEGREES = [0.3, 0.6, 1.1, 2.2], np.array([-2.5, -2, -1, -1.1]), np.array([136, 48, -49, -148])
STATES = 10 ** (DB / 20) * np.exp(1j * np.radians(DEGREES))
HFSS = "S(FloquetPort1:1,FloquetPort1:1)"

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def write(tmp_path):
    def write(name, *lines):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return write


def curves(part, values, order=range(4), swept="cv"):
    for run in order:
        yield f"#Parameters = {{h=0.8; {swept}={SIZES[run]}}}"
        yield f'#"Frequency / GHz"\t"SZmax(1),Zmax(1) ({run + 1}) [{part}]"\n#-----------'
        yield from (f"{5 + 0.2 * step:.6f}\t{values[run] - 0.1 * (step - 1):.6f}" for step in range(3))


def older_curves(part, values):
    for size, value in zip(SIZES, values, strict=True):
        yield f"        Frequency / GHz                S1,1 (cv={size})/{part}\n{'-' * 60}"
        yield from (f"     {at}       {value}" for at in (5.0, 5.2))
        yield ""


@pytest.mark.parametrize("form", ["polar", "other order", "parts", "one file", "older"])
def test_cst_curves(write, form):
    first, second = {
        "other order": (curves("Phase in Degrees", DEGREES, (2, 0, 3, 1)), curves("Magnitude in dB", DB)),
        "parts": (curves("Real Part", STATES.real), curves("Imaginary Part", STATES.imag)),
        "older": (older_curves("abs,dB", DB), older_curves("arg,degrees", DEGREES)),
    }.get(form, (curves("Magnitude", DB), curves("Phase in Degrees", DEGREES)))
    files = write("a.txt", *first, *second) if form == "one file" else [write("a.txt", *first), write("b.txt", *second)]
    surface = Surface(states=files, frequency=5.2e9)
    np.testing.assert_allclose(surface.states, STATES, atol=1e-5)
    assert surface.labels.tolist() == SIZES


def test_cst_curves_that_are_no_states_are_refused(write):
    magnitudes = write("a.txt", *curves("Magnitude", DB))
    with pytest.raises(ValueError, match="same states and frequencies"):
        Surface(states=[magnitudes, write("b.txt", *curves("Phase", DEGREES, range(3)))], frequency=5.2e9)
    with pytest.raises(ValueError, match="direction of incidence"):
        Surface(states=write("c.txt", *curves("Phase", DEGREES, swept="theta")), frequency=5.2e9)


def test_each_state_may_have_a_file_for_each_part(write):
    files = {
        f"{state}_{part}.csv": (f"Frequency (GHz),{title}", f"5.2,{values[number]}")
        for number, state in enumerate(("off", "on"))
        for part, title, values in (("mag", "dB", DB), ("phase", "deg", DEGREES))
    }
    paths = [write(name, *files[name]) for name in ("off_mag.csv", "on_mag.csv", "on_phase.csv", "off_phase.csv")]
    np.testing.assert_allclose(Surface(states=paths).states, STATES[:2])


def test_hfss_keeps_the_swept_size(write):
    titles = f'"Freq [GHz]","h [mm]","gap [mm]","dB({HFSS}) []","ang_deg({HFSS}) [deg]"'
    surface = Surface(states=write("a.csv", titles, *map("5.2,0.8,{}mm,{},{}".format, SIZES, DB, DEGREES)))
    np.testing.assert_allclose(surface.states, STATES)
    assert surface.labels.tolist() == SIZES


def test_phases_alone_reflect_all_with_a_warning(write):
    path = write("a.csv", f'"gap [mm]","ang_deg({HFSS}) [deg]"', *map("{},{}".format, SIZES, DEGREES))
    with pytest.warns(UserWarning, match="no magnitudes"):
        surface = Surface(states=path)
    np.testing.assert_allclose(surface.states, STATES / np.abs(STATES))
    assert surface.labels.tolist() == SIZES


@pytest.mark.parametrize("titles", ["S11(DB),S11(DEG),S21(DB),S21(DEG)", "S11 (dB),Phase (deg),S21 (dB),Phase (deg)"])
def test_parameter_picks_among_columns(write, titles):
    path = write("a.csv", titles, *map("-40,10,{},{}".format, DB, DEGREES))
    np.testing.assert_allclose(Surface(states=path, parameter="s21").states, STATES)
    with pytest.raises(ValueError, match="the titles name S11 and S21"):
        Surface(states=path, parameter="S22")


def test_parameter_picks_among_ports(write, command):
    rows = map("5.2 {} {} -45 10 -30 20 -0.2 170".format, DB[:2], DEGREES[:2])
    files = [write(f"{number}.s2p", "# GHz S DB R 50", row) for number, row in enumerate(rows)]
    np.testing.assert_allclose(Surface(states=files, parameter="S11").states, STATES[:2])
    np.testing.assert_allclose(Surface(states=files, parameter="S21").states.abs(), 10 ** (-45 / 20))
    with pytest.raises(ValueError, match="S11 to S22"):
        Surface(states=files, parameter="S33")
    run = command("solve", "data.users=1", "data.samples=1", "surface.states=[0.s2p,1.s2p]", "surface.parameter=S11")
    with np.load(run / "solution.npz") as stored:
        np.testing.assert_allclose(stored["v"], STATES[stored["state"]], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "written"),
    [
        ("# GHz Y RI R 50", lambda s: (1 - s) / (1 + s)),
        ("# GHz Z RI R 50", lambda s: (1 + s) / (1 - s)),
        ("[Version] 2.0\n# GHz Y RI R 50\n[Number of Ports] 1\n[Network Data]", lambda s: (1 - s) / (1 + s) / 50),
        ("# GHz RI", lambda s: s),
        ("# RI R 50 S GHz", lambda s: s),
    ],
)
def test_touchstone_options(write, options, written):
    files = [write(f"{n}.s1p", options, f"5.2 {x.real} {x.imag}") for n, x in enumerate(written(STATES))]
    np.testing.assert_allclose(Surface(states=files, frequency=5.2e9).states, STATES)


def test_states_at_different_reference_impedances_are_refused(write):
    files = [write(f"{ohms}.s1p", f"# GHz S RI R {ohms}", "5.2 0.5 0") for ohms in (50, 377)]
    with pytest.raises(ValueError, match=r"50 ohms in 50\.s1p, 377 ohms"):
        Surface(states=files)


def test_long_sweeps(write):
    rows = [f"{at} 1 {at}" for at in np.linspace(1, 17, 16_001)]
    surface = Surface(states=[write(f"{n}.s1p", "# GHz S MA R 50", *rows) for n in range(2)], frequency=5.2e9)
    np.testing.assert_allclose(surface.states, np.exp(1j * np.radians(5.2)))
