import io
import itertools
import pickle
import re
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import risnet
from risnet.support.atomic import atomic_write
from tests.helpers import as_cascaded, draw

CHANNEL = draw(3, 10, 5, direct_db=-120)
TX, RX, DIRECT, CASCADED = (x.numpy() for x in (CHANNEL.tx, CHANNEL.rx, CHANNEL.direct, CHANNEL.cascaded))
FORMATS = ["npz", "mat", "v73.mat", "h5", "pt"]

pytestmark = pytest.mark.filterwarnings("error")


def write_v73(path, variables):
    """A file laid out as MATLAB's `save -v7.3` does: a text header, reversed axes, compound complex numbers."""

    def store(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
                continue
            array = np.atleast_2d(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            group.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_("double")

    with h5py.File(path, "w", userblock_size=512) as root:
        store(root, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture
def write(tmp_path):
    def write(kind, **variables):
        path = tmp_path / f"user.{kind}"
        if kind == "npz":
            np.savez(path, **variables)
        elif kind == "mat":
            scipy.io.savemat(path, variables, do_compression=True)
        elif kind == "v73.mat":
            write_v73(path, variables)
        elif kind == "h5":
            with h5py.File(path, "w") as root:
                root.update(variables)
        else:
            torch.save({name: torch.tensor(np.array(value)) for name, value in variables.items()}, path)
        return path

    return write


def assert_hops(channel, tx=TX, rx=RX):
    np.testing.assert_array_equal(channel.tx, tx, strict=True)
    np.testing.assert_array_equal(channel.rx, rx, strict=True)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_axis_order_in_any_format(write, kind, order):
    path = write(kind, H_t=TX.transpose(order), H_r=RX.transpose(order))
    axes = " ".join(["sample", "user", "element"][i] for i in order)
    assert_hops(risnet.load_channel(path, tx="H_t", rx="H_r", axes=axes))


@pytest.mark.parametrize("kind", FORMATS)
def test_unsettled_axes_list_every_reading(write, kind):
    path = write(kind, H_t=TX.T, H_r=RX.T)
    with pytest.raises(ValueError, match=r"H_t \[10, 3, 5\]") as caught:
        risnet.load_channel(path, tx="H_t", rx="H_r")
    readings = re.findall(r'axes="([a-z ]+)" \(K=(\d+), N=(\d+)\)', str(caught.value))
    assert len(readings) == 6
    for axes, users, elements in readings:
        assert risnet.load_channel(path, "H_t", "H_r", axes=axes).tx.shape[1:] == (int(users), int(elements))


@pytest.mark.parametrize("kind", FORMATS)
def test_our_names_default_to_our_order_except_in_matlab(write, kind):
    path = write(kind, tx=TX, rx=RX, direct=DIRECT)
    if kind.endswith("mat"):
        with pytest.raises(ValueError, match="do not settle"):
            risnet.load_channel(path)
    else:
        assert_hops(channel := risnet.load_channel(path))
        np.testing.assert_array_equal(channel.direct, DIRECT)


def test_the_order_of_direct_links_is_never_guessed(write):
    path = write("mat", H_t=TX.T, H_r=RX.transpose(1, 2, 0), H_d=DIRECT.T)
    axes = {"tx": "element user sample", "rx": "user element sample"}
    with pytest.raises(ValueError, match=r"receiver transmitter sample.*transmitter receiver sample"):
        risnet.load_channel(path, "H_t", "H_r", direct="H_d", axes=axes)
    channel = risnet.load_channel(
        path, "H_t", "H_r", direct="H_d", axes=axes | {"direct": "transmitter receiver sample"}
    )
    assert_hops(channel)
    np.testing.assert_array_equal(channel.direct, DIRECT)
    with pytest.warns(UserWarning, match="H_d has the shape of direct links"):
        risnet.load_channel(path, "H_t", "H_r", axes=axes)
    assert risnet.load_channel(path, "H_t", "H_r", direct=False, axes=axes).direct is None


@pytest.mark.parametrize("kind", FORMATS)
def test_cascaded_channels(write, kind):
    channel = risnet.load_channel(write(kind, A=CASCADED.T), cascaded="A", axes="element transmitter receiver sample")
    np.testing.assert_array_equal(channel.cascaded, CASCADED)


@pytest.mark.parametrize("kind", ["mat", "v73.mat"])
def test_variables_inside_structs(write, kind):
    path = write(kind, run={"links": {"H_t": TX, "H_r": RX}, "P": 2.0})
    channel = risnet.load_channel(path, "run.links.H_t", "run.links.H_r", axes="sample user element", power="run.P")
    assert_hops(channel)
    assert (channel.power == 2).all()


@pytest.mark.parametrize("kind", FORMATS)
def test_a_single_drop(write, kind):
    path = write(kind, a=TX[0].T, b=RX[0].T)
    assert_hops(risnet.load_channel(path, "a", "b", axes="element user"), TX[0], RX[0])
    assert_hops(risnet.load_channel(path, "a", "b", axes="element user sample"), TX[:1], RX[:1])


def test_a_dropped_user_axis_is_restored_with_a_warning(write):
    path = write("mat", a=TX[:, 0], b=RX[:, 0])
    with pytest.warns(UserWarning, match="drops trailing axes"):
        assert_hops(risnet.load_channel(path, "a", "b", axes="sample element user"), TX[:, :1], RX[:, :1])


def test_real_and_imaginary_parts_apart(write):
    path = write("mat", t_re=TX.real, t_im=TX.imag, rI=RX.real, rQ=RX.imag)
    assert_hops(risnet.load_channel(path, "t", ("rI", "rQ"), axes="sample user element"))
    with pytest.warns(UserWarning, match="t_re is real"):
        risnet.load_channel(path, "t_re", "rI", axes="sample user element")
    path = write("pt", tx=np.stack([TX.real, TX.imag], -1), rx=np.stack([RX.real, RX.imag], -1))
    assert_hops(risnet.load_channel(path, axes="sample user element part"))


def test_conjugated_receive_channel(write):
    assert_hops(risnet.load_channel(write("npz", tx=TX, rx=RX.conj()), conjugate_rx=True))


def test_levels_come_from_arguments_then_file_then_paper(write):
    path = write("mat", tx=TX, rx=RX, power=np.array([[1.0], [2], [3]]))
    channel = risnet.load_channel(path, axes="sample user element")
    assert channel.power[4].tolist() == [1, 2, 3]
    assert (channel.noise == 1e-13).all()
    assert (risnet.load_channel(path, axes="sample user element", power=5).power == 5).all()


def test_a_power_vector_that_fits_users_and_samples_is_not_guessed(write):
    path = write("mat", tx=TX[:3], rx=RX[:3], power=np.array([1.0, 2, 3]))
    axes = dict.fromkeys(("tx", "rx"), "sample user element")
    with pytest.raises(ValueError, match="do not settle"):
        risnet.load_channel(path, axes=axes)
    assert risnet.load_channel(path, axes=axes | {"power": "sample"}).power[1].tolist() == [2, 2, 2]
    assert risnet.load_channel(path, axes=axes | {"power": "user"}).power[1].tolist() == [1, 2, 3]


@pytest.mark.parametrize("extension", ["npz", "MAT", "h5", "pt"])
@pytest.mark.parametrize(
    "channel",
    [
        CHANNEL.with_levels(power=torch.arange(15.0).view(5, 3)),
        as_cascaded(CHANNEL).to(torch.complex64),
        CHANNEL[0].with_levels(noise=[1, 2, 3]),
        CHANNEL[:0],
        CHANNEL[torch.tensor([[0, 1, 2], [2, 3, 4]])],
        draw(1, 1, 1),
    ],
    ids=repr,
)
def test_our_files_come_back_exactly(tmp_path, extension, channel):
    path = tmp_path / f"my channels, 通道 é.{extension}"
    risnet.save_channel(channel, path)
    loaded = risnet.load_channel(path)
    for name in ("tx", "cascaded", "direct", "power", "noise"):
        torch.testing.assert_close(getattr(loaded, name), getattr(channel, name), atol=0, rtol=0)


def test_a_later_format_version_is_refused(write):
    with pytest.raises(ValueError, match="format version 2"):
        risnet.load_channel(write("npz", tx=TX, rx=RX, format_version=2, risnet_batch_axes=1))


def test_writes_never_replace_unasked_and_leave_nothing_behind(tmp_path):
    path = tmp_path / "kept.npz"
    risnet.save_channel(CHANNEL, path)
    with pytest.raises(FileExistsError):
        risnet.save_channel(CHANNEL[:1], path)

    def interrupted():
        with atomic_write(path, overwrite=True) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert len(risnet.load_channel(path)) == 5
    assert list(tmp_path.iterdir()) == [path]
    risnet.save_channel(CHANNEL[:1], path, overwrite=True)
    assert len(risnet.load_channel(path)) == 1


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(
    ("damage", "message"), [("cut", "truncated"), ("empty", "empty"), ("text", "not in .* format")]
)
def test_damaged_files(write, kind, damage, message):
    path = write(kind, tx=TX, rx=RX)
    whole = path.read_bytes()
    path.write_bytes({"cut": whole[: len(whole) * 2 // 3], "empty": b"", "text": b"1, 2, 3\n" * 100}[damage])
    with pytest.raises(ValueError, match=f"user.{kind}: .*{message}"):
        risnet.load_channel(path, axes="sample user element")


@pytest.mark.parametrize(
    ("variables", "arguments", "message"),
    [
        ({"tx": TX, "rx": RX[:4]}, {}, "do not agree"),
        ({"tx": TX, "rx": RX}, {"tx": "H"}, r"no numeric variable 'H'.*rx \[5, 3, 10\]"),
        ({"H": TX}, {}, "name the variables"),
        ({"tx": TX, "rx": RX}, {"axes": "sample user antenna"}, "must be an order of"),
        ({"tx": TX, "rx": RX}, {"axes": "user element"}, "does not fit"),
        ({"tx": TX, "rx": np.where(np.arange(5)[:, None, None] == 2, np.nan, RX)}, {}, "rx has a NaN.*sample 2"),
        ({"tx": TX, "rx": RX, "noise": -100}, {}, "noise is negative"),
        ({"cascaded": CASCADED}, {"conjugate_rx": True}, "needs per-hop"),
    ],
)
def test_bad_contents(write, variables, arguments, message):
    with pytest.raises(ValueError, match=message):
        risnet.load_channel(write("npz", **variables), **arguments)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trace = tmp_path / "trace"
    torch.save({"tx": Touches(trace)}, tmp_path / "a.pt")
    np.savez(tmp_path / "b.npz", tx=np.array([Touches(trace)]), rx=RX)
    (tmp_path / "c.pt").write_bytes(pickle.dumps(Touches(trace)))
    for name in ("a.pt", "b.npz", "c.pt"):
        with pytest.raises(ValueError, match=name):
            risnet.load_channel(tmp_path / name)
    assert not trace.exists()


def test_small_files_that_declare_huge_arrays_are_refused(tmp_path):
    shape, header = (10**8, 8, 144), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("tx.npy", "rx.npy"):
            archive.writestr(name, header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as root:
        for name in ("tx", "rx"):
            root.create_dataset(name, shape, np.complex64, compression="gzip")
    torch.save(dict.fromkeys(("tx", "rx"), torch.zeros(1).expand(shape)), tmp_path / "a.pt")
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    (tmp_path / "a.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="GiB, over the limit"):
            risnet.load_channel(path)
