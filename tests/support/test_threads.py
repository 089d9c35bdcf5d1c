"""risnet's own steps take one of torch's threads, and leave the caller's setting alone."""

import threading

import pytest
import torch

import risnet
from risnet.solvers.core import chunks
from risnet.solvers.core.driver import Iterate, IterativeSolver
from risnet.support import threads
from tests.helpers import draw

pytestmark = pytest.mark.skipif(not hasattr(threads._library, "omp_set_num_threads"), reason="torch has no OpenMP")


@pytest.fixture(autouse=True)
def _four_threads():
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(1)


class Watcher(IterativeSolver):
    """It notes the threads of each step, and those that another Python thread has meanwhile."""

    def __init__(self):
        super().__init__(3, tolerance=0, patience=9)
        self.seen, self.elsewhere = set(), set()

    def start(self, links, v):
        return Iterate(links, v)

    def progress(self, state):
        return state.v.real[:, 0]

    def step(self, state, iteration):
        self.seen.add(torch.get_num_threads())
        other = threading.Thread(target=lambda: self.elsewhere.add(torch.get_num_threads()))
        other.start()
        other.join()
        return state


def test_a_solver_takes_one_thread_and_leaves_the_setting_alone():
    watcher = Watcher()
    watcher(draw())
    assert (watcher.seen, watcher.elsewhere, torch.get_num_threads()) == ({1}, {4}, 4)


def test_a_sample_that_fills_a_chunk_gets_the_callers_threads(monkeypatch):
    monkeypatch.setattr(chunks, "CPU_CHUNK_BYTES", 1)
    watcher = Watcher()
    watcher(draw()[0])
    assert watcher.seen == {4}


@pytest.mark.parametrize(("throughout", "expected"), [(False, 4), (True, 1)])
def test_a_users_module_gets_the_callers_threads_unless_it_runs_in_a_worker(throughout, expected):
    seen = []

    class Network(torch.nn.Module):
        def forward(self, channel, v=None):
            seen.append(torch.get_num_threads())
            return torch.ones(*channel.batch_shape, channel.elements, dtype=channel.dtype)

    with threads.one_thread(throughout):
        risnet.Pipeline(Network(), risnet.MomentumAP())(draw())
    assert seen == [expected]


def test_the_setting_comes_back_after_an_error():
    before = torch.__config__.parallel_info()
    with pytest.raises(ValueError, match="K=2, N=8 only"):
        risnet.MLPInit(2, 8)(draw())
    assert torch.__config__.parallel_info() == before
