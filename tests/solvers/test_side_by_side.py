"""A batch's chunks run in threads, and the caller notices nothing but the speed."""

import _thread
import signal
import threading
import warnings

import pytest
import torch

import risnet
from risnet.runner.loop import repeat
from risnet.solution import Solution
from risnet.solvers.core import chunks
from risnet.support import threads as cores
from risnet.support.errors import warn
from tests.helpers import draw, phases, small

PATIENCE = 120  # seconds, after which a wait counts as a hang


@pytest.fixture(autouse=True)
def _two_cores_and_small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CPU_CHUNK_BYTES", 2**13)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def doing(work, ours=True):
    """A stage that calls `work` for each chunk. Only risnet's own stages are run in threads."""

    class Probe(risnet.Stage):
        def solve(self, links, start, history):
            work()
            return Solution.of(links.direct.new_ones(len(links), links.elements))

    Probe.__module__ = "risnet.probe" if ours else __name__
    return Probe()


def threads_of(stage_for, *arguments):
    seen = set()
    stage_for(lambda: seen.add(threading.current_thread()))(*arguments)
    return seen


def test_two_chunks_are_under_way_at_once_on_one_thread_each():
    meeting, counts = threading.Barrier(2, timeout=PATIENCE), []
    doing(lambda: (meeting.wait(), counts.append(torch.get_num_threads())))(draw(3, 16, 64))
    assert len(counts) >= 4
    assert set(counts) == {1} or not hasattr(cores._library, "omp_set_num_threads")
    assert torch.get_num_threads() == 2


def test_one_thread_one_channel_a_gradient_or_a_stage_of_your_own_stays_in_the_callers_thread():
    channel, here = draw(3, 16, 64), {threading.current_thread()}
    assert threads_of(doing, channel[0]) == here
    assert threads_of(doing, channel, phases(channel).requires_grad_()) == here
    assert threads_of(lambda work: doing(work, ours=False), channel) == here
    torch.set_num_threads(1)
    assert threads_of(doing, channel) == here


@pytest.mark.parametrize(
    ("system", "stage"),
    [
        ("pairs", risnet.solver("nulling")),
        pytest.param("pairs", risnet.solver("sum_rate", surface=risnet.Surface(bits=2)), marks=pytest.mark.full),
        ("pairs", risnet.solver("min_rate")),
        ("downlink", risnet.solver("sum_rate")),
        ("pairs", risnet.OpenLoop(risnet.solver("sum_rate", "fast"), 12)),
    ],
)
def test_the_answers_are_those_of_one_thread(system, stage):
    channel = small(system, 12, elements=16)
    together = stage(channel, history=True)
    torch.set_num_threads(1)
    alone = stage(channel, history=True)
    torch.testing.assert_close(risnet.rates(channel, together), risnet.rates(channel, alone), rtol=1e-4, atol=0)
    torch.testing.assert_close(together.history.sum_rate[:, -1], alone.history.sum_rate[:, -1], rtol=1e-4, atol=0)
    assert not together.v.is_inference()


def test_a_warning_names_the_callers_line_and_a_bar_gets_to_its_end(capsys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        doing(lambda: warn("look", risnet.MisfitWarning))(draw(3, 16, 64), progress=True)
    assert {(warning.filename, warning.category) for warning in caught} == {(__file__, risnet.MisfitWarning)}
    assert "64/64" in capsys.readouterr().err


def fail():
    raise ValueError("a chunk has failed")


@pytest.mark.parametrize(("trouble", "kind"), [(_thread.interrupt_main, KeyboardInterrupt), (fail, ValueError)])
@pytest.mark.parametrize("culprit", [0, 1])
def test_ctrl_c_and_errors_stop_the_chunks_that_are_under_way(trouble, kind, culprit, request):
    if kind is KeyboardInterrupt and threading.current_thread() is not threading.main_thread():
        pytest.skip("Ctrl-C goes to the main thread")
    if kind is KeyboardInterrupt:  # a shell's background job ignores it
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    meeting, begun, ended = threading.Barrier(2, timeout=PATIENCE), [], []

    def work():
        begun.append(threading.current_thread())
        meeting.wait()
        if threading.current_thread().name.endswith(str(culprit)):
            trouble()
        for _ in range(100 * PATIENCE):
            repeat(lambda state, _: threading.Event().wait(0.01), None, range(1))
        ended.append(1)

    with pytest.raises(kind):
        doing(work)(draw(3, 16, 64))
    for thread in begun:
        thread.join(PATIENCE)
    assert ([thread.is_alive() for thread in begun], ended) == ([False, False], [])
