"""The layers, the wheel, and the files that earlier versions wrote."""

import ast
import os
import sys
import sysconfig
import zipfile

import numpy as np
import pytest
import torch

import risnet
from tests.support import ROOT, assert_unit_modulus, numpy_downlink_rates, numpy_rates, shell

# A module may import from its own place and from those before it.
LAYERS = [
    {"checks", "batching", "cores", "modes", "products", "records", "internals", "torus", "moved"},
    {"channels"},
    {"metrics"},
    {"solvers"},
    {"learned"},
    {"recipes"},
    {"solve"},
    {"pilots"},
    {"experiments", "plot", "conf", "__init__"},
    {"training"},
    {"cli"},
]


def layer(place):
    return next(number for number, places in enumerate(LAYERS) if place in places)


def test_imports_follow_the_layers():
    for path in (ROOT / "risnet").rglob("*.py"):
        own = layer(path.relative_to(ROOT / "risnet").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                for package, place, *_ in (f"{module}.__init__".split(".") for module in modules):
                    assert package != "risnet" or layer(place) <= own, f"{path} imports risnet.{place}"


def test_the_library_loads_only_torch_and_numpy(tmp_path):
    code = "import sys, risnet; risnet.maximize_sum_rate(risnet.Scenario(2, 8).sample(1)); print(*sys.modules)"
    loaded = set(shell(sys.executable, "-c", code, cwd=tmp_path).split())
    assert not loaded & {"lightning", "hydra", "omegaconf", "matplotlib", "cvxpy", "scipy", "h5py", "tensorboard"}


def test_the_wheel_works_outside_the_checkout(tmp_path):
    shell(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT, cwd=tmp_path)  # via the sdist
    (wheel,) = tmp_path.glob("*.whl")
    assert "risnet/py.typed" in zipfile.ZipFile(wheel).namelist()
    # A bare environment that borrows the dependencies, but not the .pth file of an editable install.
    shell(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    scripts = tmp_path / "env" / "bin"
    shell(sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--no-deps", wheel, cwd=tmp_path)
    next(tmp_path.glob("env/lib/*/site-packages")).joinpath("borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def run(name, *arguments):
        return shell(scripts / name, *arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""})

    code = """import hydra, risnet
risnet.pretrained("downlink_pilots")
with hydra.initialize_config_module("risnet.conf", version_base=None): print(risnet.__file__, hydra.compose("train"))"""
    printed = run("python", "-c", code)
    assert str(tmp_path) in printed
    assert "'users': 8" in printed
    small = ["data.users=2", "data.elements=10", "data.samples=2"]
    run("risnet-train", "experiment=debug", "scheme=[]", "logger=none")
    run("risnet-compare", *small, "scheme=[pretrained_sum_rate]")
    run("risnet-solve", *small)
    run("risnet-figure", *small)
    for result in ("train/*/model.pt", "compare/*/results.csv", "solve/*/solution.npz", "figure/*/convergence.pdf"):
        assert list(tmp_path.glob(f"outputs/{result}"))


@pytest.mark.parametrize("name", ["train", "compare", "solve", "figure"])
def test_help_is_short_and_has_examples(command, capsys, name):
    with pytest.raises(SystemExit) as stop:
        command(name, "--help")
    text = capsys.readouterr().out
    assert not stop.value.code
    assert "Examples:" in text
    assert len(text.splitlines()) < 25


@pytest.mark.parametrize("extension", ["npz", "mat", "h5", "pt"])
def test_files_of_format_version_1_still_open(extension):
    stored = ROOT / "tests" / "stored"
    channel = risnet.load_channel(stored / f"channels_v1.{extension}")
    with np.load(stored / "solution_v1.npz") as solution:
        np.testing.assert_allclose(numpy_rates(channel, solution["v"]), solution["rates"], atol=1e-4)
        for model in ("model_v1.pt", "checkpoint_v1.ckpt"):
            answer = risnet.load_model(stored / model)(channel)
            np.testing.assert_allclose(risnet.rates(channel, answer.v), solution["rates"], atol=1e-3)


def test_the_imports_and_class_paths_of_the_first_release_still_work(tmp_path):
    from risnet.solvers.alternating_projection import AlternatingProjection

    from risnet.solvers.driver import Iterate, IterativeSolver
    from risnet.solvers.objectives import rate_slopes, score
    from risnet.torus import retraction, tangent

    for name in (AlternatingProjection, Iterate, IterativeSolver, rate_slopes, score, retraction, tangent):
        assert name is getattr(risnet, name.__name__)
    path = "risnet.solvers.riemannian_cg.RiemannianCG"
    entry = {"format_version": 1, "architecture": {"class": path, "settings": {}}, "weights": {}}
    torch.save({"risnet": entry}, tmp_path / "model.pt")
    for allow in ([], [path]):
        assert type(risnet.load_model(tmp_path / "model.pt", allow).stages[0]) is risnet.RiemannianCG


def test_files_of_format_version_2_still_open():
    stored = ROOT / "tests" / "stored"
    link, solution = risnet.load_channel(stored / "downlink_v2.npz"), np.load(stored / "solution_v2.npz")
    np.testing.assert_allclose(
        numpy_downlink_rates(link, solution["v"], solution["precoder"]), solution["rates"], atol=1e-4
    )
    assert risnet.load_channel(stored / "estimate_v2.npz").uncertainty.shape == (2, 2, 2)


@pytest.mark.parametrize("frames", [7, 10])
def test_a_controllers_state_of_format_version_1_still_opens(frames):
    saved, controller = torch.load(ROOT / "tests" / "stored" / "controller_v1.pt")[frames], risnet.Controller(2, 8, 8)
    controller.load_state_dict(saved["state"])
    torch.testing.assert_close(controller.pattern(), saved["pattern"])
    controller.observe(saved["measured"])
    assert_unit_modulus(controller.solution().v)
