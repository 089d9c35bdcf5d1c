import threading

import pytest
import torch

import risnet
from risnet.solvers.core.driver import Iterate, IterativeSolver
from risnet.support import threads as cores
from tests.helpers import draw

pytestmark = pytest.mark.skipif(cores._load is None, reason="the load cannot be read here")


@pytest.fixture
def machine(monkeypatch):
    """Eight cores, of which the caller asks for four, with a clock and neighbours that the test moves."""

    class Machine:
        now = used = 0.0

        def work(self, busy_cores):
            self.now, self.used = self.now + 1, self.used + busy_cores

    machine = Machine()
    monkeypatch.setattr(cores, "time", type("Clock", (), {"monotonic": lambda: machine.now}))
    monkeypatch.setattr(cores, "_core_seconds", lambda: (8, machine.used))
    monkeypatch.setattr(cores, "_load", cores._Load())
    cores._load.quota = 8
    torch.set_num_threads(4)
    yield machine
    torch.set_num_threads(1)


def test_a_solver_follows_the_load_and_leaves_the_setting_alone(machine):
    loads, seen, elsewhere = iter([5, 6.5, 8, 0.1, 0]), [], []

    class Watcher(IterativeSolver):
        def start(self, links, v):
            return Iterate(links, v)

        def progress(self, state):
            return state.v.real[:, 0]

        def step(self, state, iteration):
            seen.append(torch.get_num_threads())
            other = threading.Thread(target=lambda: elsewhere.append(torch.get_num_threads()))
            other.start()
            other.join()
            machine.work(next(loads))
            return state

    machine.work(0)
    Watcher(5, tolerance=0, patience=9)(draw())
    assert seen == [4, 3, 1, 1, 4]
    assert elsewhere == [4] * 5
    assert torch.get_num_threads() == 4


def test_the_setting_comes_back_after_an_error(machine):
    machine.work(8)
    before = torch.__config__.parallel_info()
    with pytest.raises(ValueError, match="K=2, N=8 only"):
        risnet.MLPInit(2, 8)(draw())
    assert torch.__config__.parallel_info() == before


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 2.5),
        ("2:cpu,cpuacct:/docker/x\n1:memory:/", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "25000"}, 2),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, float("inf")),
    ],
)
def test_a_containers_quota_is_read(tmp_path, membership, files, expected):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores._quota(tmp_path, tmp_path / "cgroup") == expected


def test_the_quota_is_shared_among_python_threads(machine):
    cores._load.quota = 4
    machine.work(0)
    inside, leave = threading.Event(), threading.Event()

    def neighbour():
        with cores.sharing_cores():
            inside.set()
            leave.wait()

    other = threading.Thread(target=neighbour)
    other.start()
    inside.wait()
    with cores.sharing_cores():
        beside = torch.get_num_threads()
        leave.set()
        other.join()
        cores.fit_threads()
        assert (beside, torch.get_num_threads()) == (2, 4)
        cores._load.quota = 2
        machine.work(0)
        cores.fit_threads()
        assert torch.get_num_threads() == 2
