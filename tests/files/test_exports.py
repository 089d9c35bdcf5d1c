"""Channels as simulators and papers' scripts store them."""

import numpy as np
import pytest
import scipy.io

import risnet
from tests.helpers import numpy_downlink_rates, read_npz

RNG = np.random.default_rng(0)
G, HR, HD = (RNG.standard_normal((2, 3, *own, 2)).view(complex)[..., 0] for own in ((6, 12), (4, 12), (4, 6)))
AXES = {"tx": "sample draw antenna element", "rx": "sample draw user element"}

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def load(tmp_path):
    def load(variables, **arguments):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        return risnet.load_channel(tmp_path / "a.mat", **({"tx": "G", "rx": "Hr", "axes": AXES} | arguments))

    return load


@pytest.mark.parametrize(
    ("tx", "rx", "downlink", "message"),
    [
        ("user", "antenna", None, "uplinks are not served"),
        ("user", "antenna", True, "uplinks are not served"),
        ("antenna", "antenna", None, "'user_antenna'"),
        ("antenna", "user", False, "downlink is false"),
    ],
)
def test_the_word_of_an_axis_is_never_overruled(load, tx, rx, downlink, message):
    axes = {"tx": f"sample draw {tx} element", "rx": f"sample draw {rx} element"}
    with pytest.raises(ValueError, match=message):
        load({"G": G, "Hr": HR}, axes=axes, downlink=downlink)


@pytest.mark.parametrize("word", ["sample", "draw", "subcarrier"])
@pytest.mark.parametrize("around", [HD, HD[:, 0]])
def test_direct_links_that_are_left_out_bring_a_warning(load, word, around):
    if word == "sample" and around.ndim == 3:
        around = around[0]
    with pytest.warns(UserWarning, match="around has the shape of direct links"):
        load({"G": G, "Hr": HR, "around": around}, axes={role: x.replace("draw", word) for role, x in AXES.items()})


@pytest.mark.parametrize(
    ("name", "level"),
    [("PdBm", "power"), ("Pt", "power"), ("txPower", "power"), ("NdBm", "noise"), ("N0", "noise"), ("sigma", "noise")],
)
def test_levels_that_are_left_out_bring_a_warning(load, name, level):
    with pytest.warns(UserWarning, match=f"{name} is not used, and the {level} is the default"):
        load({"G": G, "Hr": HR, name: 20.0, "N": 12, "K": 4})


def test_levels_in_dbm_are_converted_once_named(load):
    link = load({"G": G, "Hr": HR, "PdBm": 20.0, "NdBm": -80.0}, power="PdBm", noise="NdBm")
    np.testing.assert_allclose([link.power[0, 0], link.noise[0, 0, 0]], [0.1, 1e-11])


def test_conjugated_direct_links(load):
    variables = {"G": G, "Hr": HR.conj(), "Hd": HD.conj()}
    keys = {"direct": "Hd", "axes": AXES | {"direct": "sample draw user antenna"}, "conjugate_rx": True, "noise": 10.0}
    with pytest.warns(UserWarning, match="conjugate_direct=True"):
        load(variables, **keys)
    np.testing.assert_array_equal(load(variables, **keys, conjugate_direct=False).direct, HD.conj())
    link = load(variables, **keys, conjugate_direct=True)
    solution = risnet.maximize_sum_rate(link, "fast")
    delivered = numpy_downlink_rates(risnet.Downlink(G, HR, HD, noise=10.0), solution.v, solution.precoder)
    np.testing.assert_allclose(risnet.rates(link, solution), delivered, atol=1e-9)
    with pytest.raises(ValueError, match="no direct links are read"):
        load({"G": G, "Hr": HR}, conjugate_direct=True)


def test_rows_that_hold_flattened_matrices(load):
    variables = {"G": G[:, 0].reshape(2, -1), "Hr": HR[:, 0].transpose(0, 2, 1).reshape(2, -1)}
    axes = {"tx": "sample antenna element", "rx": "sample element user"}
    with pytest.raises(ValueError, match="give sizes="):
        load(variables, axes=axes)
    link = load(variables, axes=axes, sizes={"user": 4, "antenna": 6, "element": 12})
    np.testing.assert_array_equal(link.tx, G[:, 0])
    np.testing.assert_array_equal(link.rx, HR[:, 0])
    with pytest.raises(ValueError, match="'user' has the size 3"):
        load({"G": G, "Hr": HR}, sizes={"user": 3})


def cell(*items):
    array = np.empty((1, len(items)), object)
    array[0] = items
    return array


def test_one_cell_is_picked_by_its_number(load, command):
    stations = cell({"channel": np.ones((2, 2, 3)) * 1j}, {"channel": G[0].T})
    users = cell(*({"channel": HR[0, :, user].T} for user in range(4)))
    variables = {"scene": cell({"station": stations}, {"user": users})}
    names = {"tx": "scene{1}.station{2}.channel", "rx": "scene{2}.user.channel"}
    axes = {"tx": "element antenna subcarrier", "rx": "element subcarrier user"}
    link = load(variables, **names, axes=axes)
    np.testing.assert_array_equal(link.tx, G[0])
    np.testing.assert_array_equal(link.rx, HR[0])
    keys = [f"data.{role}={name}" for role, name in names.items()]
    run = command("solve", "data.path=a.mat", *keys, f"data.axes={axes}".replace("'", ""), "data.noise_dbm=30")
    assert read_npz(run / "solution.npz")["v"].shape == (1, 12)
    for index in (0, 3):
        with pytest.raises(ValueError, match="counted from 1"):
            load(variables, tx=f"scene{{{index}}}.station{{2}}.channel", rx=names["rx"], axes=axes)


@pytest.mark.parametrize("source", ["drawn", "npz", "mat", "unknown"])
def test_hex_follows_the_channels_own_corner(command, tmp_path, capsys, source):
    """A scenario counts its rows upward, and a line of hex digits counts them downward."""
    channel = risnet.Scenario(1, (8, 4)).sample(1, 0)
    name = f"a.{'mat' if source == 'mat' else 'npz'}"
    risnet.save_channel(risnet.Channel(channel.tx, channel.rx) if source == "unknown" else channel, tmp_path / name)
    keys = ["data.users=1", "data.elements=[8,4]", "data.samples=1"] if source == "drawn" else [f"data.path={name}"]
    state = read_npz(command("solve", *keys, "bits=1") / "solution.npz")["state"].reshape(4, 8)
    line = (command("solve", *keys, "bits=1", "format=hex") / "solution.hex").read_text()
    assert f"{int(line, 16):032b}" == "".join(map(str, (state if source == "unknown" else state[::-1]).ravel()))
    assert f"corner={'top' if source == 'unknown' else 'bottom'}_left" in capsys.readouterr().out
