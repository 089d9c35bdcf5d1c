"""Channels as people save them."""

import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import risnet
from tests.files.test_channels import CHANNEL, DIRECT, RX, TX, assert_hops
from tests.helpers import numpy_rates

HOPS, OURS = "element user sample", "sample user element"

pytestmark = pytest.mark.filterwarnings("error")


def cell(items):
    array = np.empty((1, len(items)), object)
    array[0, :] = list(items)
    return array


def mat(path, **variables):
    scipy.io.savemat(path / "a.mat", variables)
    return path / "a.mat"


def npz(path, **variables):
    np.savez(path / "a.npz", **variables)
    return path / "a.npz"


def pt(path, content):
    torch.save(content, path / "a.pt")
    return path / "a.pt"


def apart(path):
    np.save(path / "tx.npy", TX)
    torch.save(CHANNEL.rx, path / "rx.pt")
    return path


def struct_array(path):
    drops = np.array([[(t.T, r.T) for t, r in zip(TX, RX, strict=True)]], [("H_t", object), ("H_r", object)])
    return mat(path, drops=drops)


def beside_an_object(path):
    """MATLAB saves a string, table or datetime as an opaque array, class 17, which has names in place of a shape."""

    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data.ljust(-(-len(data) // 8) * 8, b"\0")

    scipy.io.savemat(buffer := io.BytesIO(), {"x": np.zeros((6, 1), np.uint32)})
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    opaque = element(14, element(6, np.array([17, 0], "<u4").tobytes()) + names + buffer.getvalue()[128:])
    whole = (file := mat(path, H_t=TX.T, H_r=RX.T)).read_bytes()
    file.write_bytes(whole[:128] + opaque + whole[128:])
    return file


def octave_text(path):
    text = "# Created by Octave 7.3.0\n# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n\n"
    for name, hop in (("H_t", TX), ("H_r", RX)):
        text += f"# name: {name}\n# type: complex matrix\n# ndims: 3\n 10 3 5\n"
        text += "".join(f" ({x.real:.17g},{x.imag:.17g})\n" for x in hop.flat) + "\n\n"
    (path / "a.mat").write_text(text)
    return path / "a.mat"


def octave_hdf5(path):
    with h5py.File(path / "a.h5", "w") as root:
        for name, hop in (("H_t", TX), ("H_r", RX)):
            group = root.create_group(name)
            group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
            group["type"] = np.bytes_("complex matrix")
            group["value"] = np.rec.fromarrays([hop.real, hop.imag], names="real,imag")
    return path / "a.h5"


NAMED = {"tx": "H_t", "rx": "H_r", "axes": HOPS}
LAYOUTS = {
    "cells": (lambda p: mat(p, H_t=cell([t.T for t in TX]), H_r=cell([r.T for r in RX])), NAMED),
    "struct array": (struct_array, {"tx": "drops.H_t", "rx": "drops.H_r", "axes": HOPS}),
    "beside an object": (beside_an_object, NAMED),
    "octave text": (octave_text, NAMED),
    "octave hdf5": (octave_hdf5, NAMED),
    "tuple": (lambda p: pt(p, (CHANNEL.tx, CHANNEL.rx)), {"tx": "0", "rx": "1", "axes": OURS}),
    "apart": (apart, {"tx": "tx.npy", "rx": "rx.pt", "axes": OURS}),
    "grid": (
        lambda p: npz(p, tx=TX.reshape(5, 3, 2, 5), rx=RX.reshape(5, 3, 2, 5)),
        {"axes": "sample user row column"},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_from_python_and_from_a_command(name, tmp_path, command):
    (tmp_path / "in").mkdir()
    write, arguments = LAYOUTS[name]
    path = write(tmp_path / "in")
    assert_hops(risnet.load_channel(path, **arguments))
    run = command("solve", f"data.path={path}", "scheme=eigen_ap", *(f"data.{k}={v}" for k, v in arguments.items()))
    with np.load(run / "solution.npz") as stored:
        np.testing.assert_allclose(stored["rates"], numpy_rates(risnet.Channel(TX, RX), stored["v"]))


def test_matlab_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"H_t": TX[0].T, "H_r": RX[0].T}, format="4")
    assert_hops(risnet.load_channel(tmp_path / "a.mat", "H_t", "H_r", axes="element user"), TX[0], RX[0])


def table(hop, form, delimiter=",", decimal="."):
    return [delimiter.join(form.format(x.real, x.imag).replace(".", decimal) for x in row) for row in hop.T]


MATLAB, NUMPY = "{:.17g}{:+.17g}i", " ({:.18e}{:+.18e}j)"
SPREADSHEETS = {
    "matlab": (lambda hop: table(hop, MATLAB), "utf-8"),
    "numpy": (lambda hop: table(hop, NUMPY), "utf-8"),
    "mark": (lambda hop: table(hop, MATLAB), "utf-8-sig"),
    "tabs": (lambda hop: table(hop, MATLAB, "\t"), "utf-16"),
    "german": (lambda hop: ["Messung 3, Gebäude Süd;;", *table(hop, MATLAB, ";", ",")], "cp1252"),
    "header": (lambda hop: ["user 1,user 2,user 3", ",,", *table(hop, f'"{MATLAB}"'), ",,", ""], "utf-8"),
}


@pytest.mark.parametrize("name", SPREADSHEETS)
def test_csv_reads_alike_however_it_was_saved(tmp_path, name):
    lines, encoding = SPREADSHEETS[name]
    for file, hop in (("tx.csv", TX[0]), ("rx.csv", RX[0])):
        (tmp_path / file).write_bytes("\r\n".join(lines(hop)).encode(encoding))
    assert_hops(risnet.load_channel(tmp_path, "tx.csv", "rx.csv", axes="element user"), TX[0], RX[0])


@pytest.mark.parametrize(("line", "message"), [("1+2i,#DIV/0!", "line 2, column 2"), ("1+2i,", "line 2, column 2")])
def test_a_bad_cell_is_named(tmp_path, line, message):
    for file in ("tx.csv", "rx.csv"):
        (tmp_path / file).write_text(f"1+2i,3i\n{line}\n2i,1i\n")
    with pytest.raises(ValueError, match=message):
        risnet.load_channel(tmp_path, "tx.csv", "rx.csv", axes="element user")


def test_shared_hops_and_single_pairs(tmp_path):
    shared = np.broadcast_to(TX[0], TX.shape)
    assert_hops(risnet.load_channel(npz(tmp_path, tx=TX[0], rx=RX)), shared)
    assert_hops(risnet.Channel(TX[0], RX), shared)
    one = risnet.load_channel(npz(tmp_path, tx=TX[:, 0], rx=RX[:, 0]), axes="sample element")
    assert_hops(one, TX[:, :1], RX[:, :1])


@pytest.mark.parametrize(
    ("write", "arguments"),
    [
        (lambda p: pt(p, {"tx": CHANNEL.tx, "rx": CHANNEL.rx, "power": [0.01] * 3, "noise": [1e-9]}), {}),
        (lambda p: mat(p, H_t=TX.T, H_r=RX.T, power_dbm=10, noise_dbm=-60), NAMED),
        (
            lambda p: mat(p, run={"H_t": TX.T, "H_r": RX.T, "power": 0.01, "noise": 1e-9}),
            {"tx": "run.H_t", "rx": "run.H_r", "axes": HOPS},
        ),
    ],
)
def test_levels_in_the_file_are_used(tmp_path, write, arguments):
    channel = risnet.load_channel(write(tmp_path), **arguments)
    np.testing.assert_allclose(channel.power, 0.01)
    np.testing.assert_allclose(channel.noise, 1e-9)


def test_levels_that_look_like_dbm_say_what_to_type(tmp_path):
    with pytest.raises(ValueError, match=r"Watts are expected.*dBm.*power=0.01, noise=1e-09.*data.noise_dbm=-60"):
        risnet.load_channel(mat(tmp_path, H_t=TX.T, H_r=RX.T, power=10, noise=-60), **NAMED)


@pytest.mark.parametrize(("users", "direct"), [(3, DIRECT[0]), (1, DIRECT[:, :1, :1].T)])
def test_direct_links_that_are_left_out_get_a_warning(tmp_path, users, direct):
    path = mat(tmp_path, H_t=TX[:, :users].T, H_r=RX[:, :users].T, B=direct)
    with pytest.warns(UserWarning, match="B has the shape of direct links"):
        assert risnet.load_channel(path, **NAMED).direct is None
    with pytest.raises(ValueError, match="no variable 'direct'"):
        risnet.load_channel(path, direct=True, **NAMED)


def test_sparse_direct_links(tmp_path):
    path = mat(tmp_path, H_t=TX.T, H_r=RX.T, direct=scipy.sparse.csc_array(DIRECT[0]))
    axes = {"tx": HOPS, "rx": HOPS, "direct": "receiver transmitter"}
    np.testing.assert_array_equal(risnet.load_channel(path, "H_t", "H_r", direct=True, axes=axes).direct[4], DIRECT[0])


def test_a_doubtful_default_order_gets_a_warning(tmp_path):
    hop = np.ones((3, 1, 32, 1), complex)
    with pytest.warns(UserWarning, match="K=32 and N=1"):
        risnet.load_channel(npz(tmp_path, tx=hop[:, 0], rx=hop[:, 0]))


def test_a_pickled_channel_points_to_save_channel(tmp_path):
    with pytest.raises(ValueError, match="save_channel"):
        risnet.load_channel(pt(tmp_path, CHANNEL))


def test_the_limit_counts_bytes_after_conversion(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        for name in ("tx", "rx"):
            root.create_dataset(name, (10**6, 8, 144), np.int8, compression="gzip")
    with pytest.raises(ValueError, match=r"17\.2 GiB, over the limit"):
        risnet.load_channel(tmp_path / "a.h5")
