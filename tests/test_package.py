"""The layers and the wheel."""

import ast
import os
import sys
import sysconfig
import zipfile
from collections import defaultdict
from graphlib import TopologicalSorter
from itertools import combinations

import pytest

from tests.grids import covering
from tests.helpers import CONTINUOUS, ROOT, cells, shell

# A module may import from its own place and from those before it.
LAYERS = [
    "version", "support", "runner", "tables", "surfaces", "systems", "scenarios", "metrics", "solution", "objectives",
    "problem", "solvers", "files", "learned", "recipes", "solve", "pilots", "compatibility", "plot", "experiments",
    "conf", "gym", "training", "cli", "__init__",
]  # fmt: skip


def layer(place):
    return LAYERS.index(place)


def imports():
    """Each import within risnet, as the dotted parts of the module that makes it and of the one that it names."""
    for path in (ROOT / "risnet").rglob("*.py"):
        own = path.relative_to(ROOT / "risnet").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                for package, *other in (f"{module}.__init__".split(".") for module in modules):
                    if package == "risnet":
                        yield own, tuple(other)


def test_imports_follow_the_layers():
    for own, other in imports():
        assert layer(other[0]) <= layer(own[0]), f"{'.'.join(own)} imports {'.'.join(other)}"


def test_the_parts_of_no_folder_import_each_other_in_a_circle():
    needs = defaultdict(set)
    for own, other in imports():
        depth = next((level for level in range(1, len(own) + 1) if own[:level] != other[:level]), None)
        if depth is not None:  # that of the folder's parts in which the two paths differ
            needs[own[:depth]].add(other[:depth])
    assert max(map(len, needs)) >= 3
    TopologicalSorter(needs).prepare()  # it raises a CycleError that names the circle


def test_the_library_loads_only_torch_and_numpy(tmp_path):
    code = "import sys, risnet; risnet.maximize_sum_rate(risnet.Scenario(2, 8).sample(1)); print(*sys.modules)"
    loaded = set(shell(sys.executable, "-c", code, cwd=tmp_path).split())
    assert not loaded & {"lightning", "hydra", "omegaconf", "matplotlib", "cvxpy", "scipy", "h5py", "tensorboard"}


@pytest.mark.full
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


def test_the_quick_run_keeps_every_pair_of_a_grids_values():
    whole = [dict(enumerate(cell)) for cell in cells(CONTINUOUS)]
    few = [whole[place] for place in covering(whole)]
    assert len(few) < len(whole) / 3
    for a, b in combinations(range(4), 2):
        assert {(cell[a], cell[b]) for cell in few} == {(cell[a], cell[b]) for cell in whole}


def test_the_tests_mirror_the_folders():
    folders = [{path.parent.name for path in ROOT.glob(pattern)} for pattern in ("risnet/*/*.py", "tests/*/test_*.py")]
    assert folders[0] - {"conf"} == folders[1]
