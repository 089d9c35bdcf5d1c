"""Files that are valid, and easy to read wrongly."""

import numpy as np
import pytest
import scipy.io
import torch

import risnet
from risnet.files.frames import read_frames
from risnet.tables.touchstone import read_scattering
from tests.helpers import passive, small

IMPEDANCES = np.array([[60 + 5j, 20 - 8j], [20 - 8j, 45 + 1j]])
AT_50_OHMS = (IMPEDANCES - 50 * np.eye(2)) @ np.linalg.inv(IMPEDANCES + 50 * np.eye(2))
VERSION_2 = "[Version] 2.0\n# GHz {kind} RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
VERSION_2 += "[Number of Frequencies] 1\n{more}\n[Network Data]"


def complex_noise(*shape):
    return np.random.default_rng(sum(shape)).normal(size=(*shape, 2)) @ [1, 1j]


def written(path, header, entries, end=""):
    path.write_text(f"{header}\n3.5 {' '.join(f'{x.real:.12g} {x.imag:.12g}' for x in np.ravel(entries))}\n{end}")
    return path


def test_one_users_samples_are_not_taken_for_users_without_a_word(tmp_path):
    scipy.io.savemat(tmp_path / "lab.mat", {"G": complex_noise(16, 4, 10), "h": complex_noise(16, 10)})
    with pytest.warns(UserWarning, match="one user in 10 samples, give axes={'rx': 'element sample'"):
        risnet.load_channel(tmp_path / "lab.mat", "G", "h", axes="element antenna sample")
    axes = {"tx": "element antenna sample", "rx": "element sample"}
    link = risnet.load_channel(tmp_path / "lab.mat", "G", "h", axes=axes)
    assert (link.users, link.batch_shape) == (1, (10,))


def test_a_simulators_unused_axes_are_passed_over(tmp_path):
    tx, rx = complex_noise(1, 16, 1, 4, 1, 5), complex_noise(3, 1, 1, 16, 1, 5)
    np.savez(tmp_path / "rays.npz", a=tx, b=rx, single=rx[:1])
    axes = {"tx": "element antenna subcarrier", "rx": "user element subcarrier"}
    link = risnet.load_channel(tmp_path / "rays.npz", "a", "b", axes=axes)
    np.testing.assert_allclose(link.tx.numpy(), tx.squeeze().transpose(2, 1, 0))
    np.testing.assert_allclose(link.rx.numpy(), rx.squeeze().transpose(2, 0, 1))
    with pytest.raises(ValueError, match="write 'sample' for each axis of size 1"):
        risnet.load_channel(tmp_path / "rays.npz", "a", "single", axes=axes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "header", "entries"),
    [
        ("a.z2p", "# GHz Z RI R 1", IMPEDANCES),
        ("a.s2p", "# GHz Z RI R 75", IMPEDANCES / 75),
        ("a.s2p", "! no [Version] here\n# GHz Y RI R 20", 20 * np.linalg.inv(IMPEDANCES)),
        ("a.s2p", "# GHz S RI R 50 50", AT_50_OHMS),
        ("a.ts", VERSION_2.format(kind="Z", more="[Reference] 30 75"), IMPEDANCES),
        ("a.ts", VERSION_2.format(kind="S", more="[Matrix Format] Lower"), AT_50_OHMS[np.tril_indices(2)]),
        ("a.ts", VERSION_2.format(kind="S", more="[Matrix Format] Upper"), AT_50_OHMS[np.triu_indices(2)]),
        ("a.ts", VERSION_2.format(kind="S", more="[Begin Information]\nBench 2\n[End Information]"), AT_50_OHMS),
    ],
)
def test_a_touchstone_file_gives_the_matrix_at_50_ohms(tmp_path, name, header, entries):
    path = written(tmp_path / name, header, entries, "[End]\n" * name.endswith("ts"))
    np.testing.assert_allclose(read_scattering(path, None), AT_50_OHMS, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "header"),
    [("a.s2p", "# GHz S RI R 50 75"), ("a.ts", VERSION_2.format(kind="S", more="[Reference] 50 75"))],
)
def test_every_other_reference_is_named(tmp_path, name, header):
    with pytest.warns(UserWarning, match="to 50 and 75 ohms"):
        read_scattering(written(tmp_path / name, header, AT_50_OHMS, "[End]\n" * name.endswith("ts")), None)


def test_the_references_that_are_named_are_those_at_the_frequency(tmp_path):
    rows = (f"{ghz} 0.1 0\n! Port Impedance {ohms} 0" for ghz, ohms in ((3, 96), (3.5, 81)))
    (tmp_path / "a.s1p").write_text("\n".join(["! Data is not renormalized", "# GHz S RI", *rows, ""]))
    with pytest.warns(UserWarning, match="to 81 ohms"):
        read_scattering(tmp_path / "a.s1p", 3.5e9)


def test_a_matrix_that_is_all_but_passive_is_made_so():
    with pytest.warns(UserWarning, match="1.002, so it is scaled down"):
        channel = small("pairs", 2).with_mutual_coupling(passive(norm=1.002))
    assert float(torch.linalg.matrix_norm(channel.mutual_coupling, 2).max()) == pytest.approx(1, abs=1e-5)


def test_states_are_read_from_numpy_and_refused_by_name_from_other_binary_files(tmp_path):
    states = 0.9 * np.exp(1j * np.arange(4))
    np.save(tmp_path / "states.npy", states)
    np.savez(tmp_path / "states.npz", volts=np.arange(4), states=states)
    for name in ("states.npy", "states.npz"):
        np.testing.assert_allclose(risnet.Surface(states=str(tmp_path / name)).states, states)
    np.save(tmp_path / "phases.npy", np.array([0.1, 0.8]))
    with pytest.warns(UserWarning, match="for phases, save"):
        risnet.Surface(states=str(tmp_path / "phases.npy"))
    for name, kind in (("states.mat", "MAT"), ("states.xlsx", "Excel")):
        scipy.io.savemat(tmp_path / name, {"states": states}, appendmat=False)
        with pytest.raises(ValueError, match=f"{kind} files are not read as states"):
            risnet.Surface(states=str(tmp_path / name))


@pytest.mark.parametrize("separator", ["", ","])
def test_a_logs_states_may_go_by_their_labels(tmp_path, separator):
    states = np.random.default_rng(0).integers(2, size=(20, 6))
    title = ",".join(f"e{n}" for n in range(6)) if separator == "," else "pattern"
    rows = (f"{separator.join(map(str, row + 1))},{-40.5 - 0.37 * (n * n % 11)}" for n, row in enumerate(states))
    (tmp_path / "log.csv").write_text("\n".join([f"{title},power_dbm", *rows]))
    surface, names = risnet.Surface(states=[1, -1], labels=[1, 2]), {"patterns": "patterns", "measured": "measured"}
    np.testing.assert_array_equal(
        read_frames(tmp_path / "log.csv", names, None, surface, None, "top_left").patterns, states
    )
