"""The rules of a replay: what is refused, what is checked, and what may change between two calls."""

import copy
import gc
import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from unittest import mock

import pytest
import torch
from hypothesis import given, strategies

import risnet
from risnet.experiments.workers import clock
from risnet.runner import cache, recorder
from risnet.runner.loop import block, repeat
from risnet.support import blocks
from risnet.support.errors import warn
from tests.helpers import draw
from tests.runner.replaying import graphs, plainly, replaying


@block
def affine(x, scale=2.0):
    return scale * x + 1


def numbers(count, device, seed=0):
    return torch.rand(count, 3, generator=torch.Generator().manual_seed(seed)).to(device)


@given(strategies.lists(strategies.integers(-9, 9)), strategies.booleans())
def test_repeat_is_a_running_sum(steps, keep):
    sums = [sum(steps[:count]) for count in range(len(steps) + 1)]
    assert repeat(int.__add__, 0, steps, keep) == (sums if keep else sums[-1:])


def test_batches_are_padded_to_few_sizes_and_answers_stay_as_they_were(device, replays):
    inputs = [numbers(count, device, seed) for seed, count in enumerate([8, 5, 7, 1, 6, 3, 0])]
    answers = [affine(x) for x in inputs]
    for x, answer in zip(inputs, answers, strict=True):
        torch.testing.assert_close(answer, 2 * x + 1)
    assert sorted(graph.size for graph in graphs()) == [1, 4, 8]
    assert replays.of["affine"] == 6


def test_python_runs_only_until_the_block_is_recorded(device, replays):
    runs = []
    counted = block(lambda x: runs.append(1) or x + 1)
    counted(numbers(2, device))
    before = len(runs)
    counted(numbers(2, device, 1))
    assert len(runs) == before
    with plainly():
        counted(numbers(2, device))
    assert len(runs) == before + 1


def test_each_setting_and_dtype_has_its_own_graph(device, replays):
    x = numbers(2, device)
    for scale, dtype in [(2.0, torch.float32), (3.0, torch.float32), (3.0, torch.float64)]:
        torch.testing.assert_close(affine(x.to(dtype), scale), scale * x.to(dtype) + 1)
    assert len(graphs()) == 3


UNFIT = {
    "_local_scalar_dense": lambda x: x * x.sum().item(),
    "tolist": lambda x: x * x[0].tolist()[0],
    "lift_fresh": lambda x: x * torch.tensor([1.0, 2.0, 3.0]).to(x.device),
    "aten.index.Tensor": lambda x: x * x[x > 0].sum(),
    "masked_fill": lambda x: x.masked_fill(x > 0.5, x.sum()),
    "eigh": lambda x: torch.linalg.eigh(x.diag_embed()).eigenvalues,
    "linalg_inv_ex": lambda x: torch.linalg.inv_ex(x.tile(6).diag_embed() + 1).inverse,
    "rand_like": lambda x: x + 0 * torch.rand_like(x),
    "another batch": lambda x: x.tile(2, 1),
    "inference mode": torch.inference_mode()(lambda x: x + 1),
    "a warning": lambda x: warn("so is every call") or x + 1,
}


@pytest.mark.filterwarnings("ignore:so is every call")
@pytest.mark.parametrize("cause", UNFIT)
def test_an_unfit_block_is_refused_once_before_any_capture(cause, device, replays, monkeypatch):
    monkeypatch.setattr(recorder, "_capture", None)
    for seed in range(2):
        x = numbers(4, device, seed)
        torch.testing.assert_close(block(UNFIT[cause])(x), UNFIT[cause](x))
    assert (graphs(), len(replays.refusals)) == ([], 1)
    assert cause in replays.refusals[0]


def test_a_frozen_value_shows_in_the_first_replay(device, replays):
    scales = itertools.count(1)
    with pytest.warns(UserWarning, match="another answer than the plain code"):
        block(lambda x: x * next(scales))(numbers(4, device))
    assert graphs() == []


def test_a_block_runs_plainly_where_its_assumption_fails(device, replays):
    guarded = block(lambda x: x + 1 if blocks.usually(x < 5) else -x)
    usual = numbers(4, device)
    unusual = usual.index_fill(0, torch.tensor([3], device=device), 7)
    for x in (unusual, usual, unusual, usual[:3]):  # the last is padded with a row that fails
        torch.testing.assert_close(guarded(x), -x if x is unusual else x + 1)
    assert len(graphs()) == 1


def test_a_rank_deficient_channel_is_nulled_after_a_sound_one(device, replays):
    sound = draw(3, 24).to(device)
    deficient = risnet.Channel(sound.tx[:, [0, 0, 2]], sound.rx)
    risnet.UnrolledAP(3)(sound)
    answer = risnet.UnrolledAP(3)(deficient)
    with plainly():
        torch.testing.assert_close(answer.v, risnet.UnrolledAP(3)(deficient).v)


def test_an_error_in_a_block_is_the_callers(device, replays):
    with pytest.raises(ZeroDivisionError):
        block(lambda x: x * (1 / 0))(numbers(2, device))


def test_changed_moved_and_copied_weights_share_a_graph(device, replays):
    torch.manual_seed(0)
    channel, model = draw().to(device), risnet.LearnedInit(2).double().requires_grad_(False)
    answers = []

    def check(model):
        answers.append(model(channel).v)
        with plainly():
            torch.testing.assert_close(answers[-1], model(channel).v)

    check(model)  # its weights are on the CPU
    model.user_network.schedule.add_(0.1)
    check(model)
    model.to(torch.float32).to(device, torch.float64).user_network.schedule.add_(0.1)
    check(model)
    other = copy.deepcopy(model)
    other.load_state_dict(risnet.LearnedInit(2).double().to(device).state_dict(), assign=True)
    check(other)
    assert not any(torch.allclose(answers[step], answers[step + 1]) for step in range(3))
    assert (len(graphs()), replays.of["LearnedInit._path"]) == (1, 4)


def test_a_users_subclass_and_hook_run_each_time(device, replays):
    class Own(risnet.GaussNewtonAscent):
        def step(self, state, iteration):
            seen.append(iteration)
            return super().step(state, iteration)

    seen, channel, model = [], draw().to(device), risnet.LearnedInit(1).requires_grad_(False)
    Own(3, tolerance=0)(channel)
    model.user_network.register_forward_hook(lambda *_: seen.append("hook"))
    model(channel)
    model(channel)
    assert seen == [0, 1, 2, "hook", "hook"]


def test_a_hook_on_all_modules_counts_while_it_is_there(device, replays):
    channel, model = draw().to(device), risnet.pretrained("sum_rate")
    plain = model(channel).v

    def silence(module, _, output):
        return output * 0 if isinstance(module, torch.nn.Linear) else None

    with torch.nn.modules.module.register_module_forward_hook(silence):
        assert not torch.allclose(model(channel).v, plain)
    assert torch.equal(model(channel).v, plain)


def test_derivatives_in_either_mode_pass_by_the_graphs(device, replays):
    x = numbers(2, device)
    with torch.inference_mode():
        affine(x.clone())
    with torch.autograd.forward_ad.dual_level():
        dual = affine(torch.autograd.forward_ad.make_dual(x, torch.ones_like(x)))
        assert (torch.autograd.forward_ad.unpack_dual(dual).tangent == 2).all()
    assert (torch.autograd.grad(affine(x.requires_grad_()).sum(), x)[0] == 2).all()
    assert not affine(x.detach()).is_inference()


def test_threads_on_their_own_streams(device, replays):
    channels, stage = [draw(samples=3 + seed % 2, seed=seed).to(device) for seed in range(8)], risnet.SignalSeekingAP(6)
    with plainly():
        expected = torch.cat([stage(channel).v for channel in channels]).cpu()

    def solve(channel):
        with torch.cuda.stream(torch.cuda.Stream()) if device.type == "cuda" else nullcontext():
            return stage(channel).v.cpu()

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(torch.cat(list(pool.map(solve, channels))), expected)
    assert replays.of["SignalSeekingAP._path"] == 8


@contextmanager
def as_if_capturing():
    with (
        mock.patch.object(torch.cuda, "is_initialized", return_value=True),
        mock.patch.object(torch.cuda, "is_current_stream_capturing", return_value=True),
    ):
        yield


@pytest.mark.parametrize("model", [risnet.pretrained("sum_rate"), risnet.UnrolledAP(4, push=1, regularization=9)])
def test_a_caller_may_capture_a_model_and_a_metric(model, device, replays):
    def rate():
        channel = risnet.Channel(tx, rx)
        return risnet.sum_rate(channel, model(channel))

    model, first, fresh = copy.deepcopy(model).to(device), draw().to(device), draw(seed=1).to(device)
    tx, rx = first.tx.clone(), first.rx.clone()
    rate()
    if device.type == "cuda":
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            answer = rate()
    else:
        with as_if_capturing():
            graph, answer, _ = recorder.record(rate, device, 2**30)
    tx.copy_(fresh.tx)
    rx.copy_(fresh.rx)
    graph.replay()
    torch.testing.assert_close(answer, risnet.sum_rate(fresh, model(fresh)))


@pytest.mark.parametrize("solve", [risnet.null_interference, risnet.maximize_min_rate, risnet.RiemannianCG()])
def test_a_solver_that_stops_by_itself_refuses_a_callers_capture(solve):
    channel = draw()
    with as_if_capturing(), pytest.raises(RuntimeError, match="cannot run while you capture a CUDA graph"):
        solve(channel)


def test_the_cache_keeps_to_its_memory_and_does_not_thrash(device, replays):
    x = numbers(1024, device)
    affine(x, 0.0)
    (own,) = cache.CACHES.values()
    own.most_bytes = 3 * graphs()[0].bytes
    for scale in range(1, 9):
        torch.testing.assert_close(affine(x, float(scale)), scale * x + 1)
        assert sum(graph.bytes for graph in graphs()) <= own.most_bytes
    assert replays.of["affine"] < 9  # once it was full, the blocks that came only once ran plainly
    before = replays.of["affine"]
    for _ in range(cache.MISSES_TO_ENTER):
        affine(x, 9.0)
    assert replays.of["affine"] == before + 1


def test_a_block_that_needs_too_much_memory_runs_plainly(device, replays):
    x = numbers(1024, device)
    cache.cache_of(x.device).most_bytes = 100 * x.nbytes
    torch.testing.assert_close(block(lambda x: x.tile(200).amax(-1))(x), x.amax(-1))
    assert "too large" in replays.refusals[0]


def test_the_clock_leaves_the_recording_out(monkeypatch):
    now = [0.0]

    def slow_to_record(x):
        now[0] += 100
        return x + 1

    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    with replaying():
        start = clock()
        block(slow_to_record)(torch.ones(2))
        assert (clock() - start, now[0]) == (0, 200)


def test_the_calls_to_cuda_come_in_the_order_that_is_known_to_work(monkeypatch):
    """No graph may be collected during a capture, and the libraries must have run on its stream before."""
    cuda = mock.MagicMock()
    cuda.memory_reserved.side_effect = [10, 25]
    monkeypatch.setattr(torch, "cuda", cuda)
    _, answer, size = recorder._capture(lambda: cuda.work(gc.isenabled()), torch.device("cuda"))
    names = [name for name, *_ in cuda.mock_calls if name.endswith(("work", "wait_stream", "__enter__"))]
    assert names == [
        "device().__enter__",
        "Stream().wait_stream",
        "stream().__enter__",
        "work",
        "graph().__enter__",
        "work",
    ]
    assert (cuda.work.call_args, gc.isenabled(), answer, size) == (mock.call(False), True, cuda.work.return_value, 15)
