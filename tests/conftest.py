import gc
import importlib
import io
import os
import pickle
import sys
from pathlib import Path

import pytest
import torch
from hydra._internal.hydra import Hydra
from hypothesis import settings
from omegaconf import OmegaConf

import risnet
from risnet.experiments.schemes import build_pipeline
from tests.grids import left_for_a_full_run
from tests.helpers import ROOT, config
from tests.runner.replaying import replaying

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# The tests run in several processes, and so do the commands that they start.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
torch.set_num_threads(1)
gc.set_threshold(50_000)  # composing a config makes many objects, and each collection walks all of torch


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the whole grids, and the tests that are marked full")


@pytest.hookimpl(trylast=True)  # so that `-k` and `-m` have chosen first
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--full"):
        left = left_for_a_full_run(items)
        config.hook.pytest_deselected(items=[item for item in items if item in left])
        items[:] = [item for item in items if item not in left]


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def reference_dir():
    directory = os.environ.get("RISNET_REFERENCE_DATA")
    if not directory:
        pytest.skip("RISNET_REFERENCE_DATA is not set")
    return Path(directory).resolve()


@pytest.fixture(scope="session")
def reference(reference_dir):
    return lambda name: risnet.load_channel(reference_dir / f"{name}.npz")


@pytest.fixture(autouse=True, scope="session")
def _parse_each_config_once():
    """Hydra reads about thirty files for every command, and parsing one takes far longer than unpickling it."""
    parse, parsed = OmegaConf.load, {}

    def load(file):
        if not hasattr(file, "read"):
            return parse(file)
        if (text := file.read()) not in parsed:
            parsed[text] = pickle.dumps(parse(io.StringIO(text)))
        return pickle.loads(parsed[text])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OmegaConf, "load", staticmethod(load))
        yield


def _save_without_rendering(figure, path):
    path.parent.mkdir(exist_ok=True)
    path.touch()


@pytest.fixture
def command(tmp_path, monkeypatch, request):
    """Run `risnet-NAME` in this process, in a scratch directory, and return its run directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(Hydra, "get_mode", lambda *_, **__: None)  # it composes the config once more, for hydra.mode
    if not request.node.get_closest_marker("with_plots"):
        monkeypatch.setattr("risnet.experiments.report.illustrate", lambda *arguments: None)
        monkeypatch.setattr("risnet.training.curves.save_figure", _save_without_rendering)

    def run(name, *overrides):
        before = set(tmp_path.glob(f"outputs/{name}/2*"))
        monkeypatch.setattr(sys, "argv", [f"risnet-{name}", *map(str, overrides)])
        importlib.import_module(f"risnet.cli.{name}").main()
        return next(iter(set(tmp_path.glob(f"outputs/{name}/2*")) - before), None)

    return run


@pytest.fixture(scope="session")
def scheme():
    """A scheme by the name of its config."""
    return lambda name: build_pipeline(config("compare", f"scheme=[{name}]").scheme[name])


@pytest.fixture
def peers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("peers")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def replays(device):
    """Blocks are replayed on the `device`: as CUDA graphs, or on the CPU by the same rules."""
    with replaying(device) as done:
        yield done
