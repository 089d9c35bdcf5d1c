"""A call touches no global state, and takes no more memory than its job needs."""

import importlib
import warnings

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import risnet
from risnet.support import internals
from tests.helpers import draw, forget_the_released_models
from tests.pilots.loops import drive, patterns


def test_no_call_saves_and_restores_global_state(tmp_path, monkeypatch):
    """Restoring is what goes wrong between threads: it undoes what another thread did meanwhile."""
    channel = draw(2, 4, 1)
    for name in ("a.pt", "a.mat"):
        risnet.save_channel(channel, tmp_path / name)

    def calls():
        forget_the_released_models()
        risnet.maximize_sum_rate(channel)
        risnet.pretrained("downlink_pilots")
        risnet.load_channel(tmp_path / "a.pt")
        risnet.load_channel(tmp_path / "a.mat")
        risnet.PenaltySCA(2)(channel)

    calls()  # so that every library is loaded
    state, filters, touched = torch.get_rng_state(), list(warnings.filters), []
    with monkeypatch.context() as patch:
        patch.setattr(torch, "set_rng_state", lambda state: touched.append("generator"))
        original = warnings.catch_warnings.__enter__
        patch.setattr(warnings.catch_warnings, "__enter__", lambda self: touched.append("warnings") or original(self))
        calls()
    assert (touched, warnings.filters) == ([], filters)
    assert torch.equal(state, torch.get_rng_state())


def test_a_private_name_that_torch_drops_does_not_stop_the_import(monkeypatch):
    monkeypatch.delattr(torch._C, "_are_functorch_transforms_active")
    monkeypatch.delattr("torch.utils._pytree.GetAttrKey")
    monkeypatch.delattr("torch.utils.data._utils.collate.default_collate_fn_map")
    bare = importlib.util.module_from_spec(internals.__spec__)
    internals.__spec__.loader.exec_module(bare)
    bare.register_for_tracing(Largest)
    bare.register_for_collating(Largest, torch.stack)
    assert bare.inside_vmap() is False


class Largest(TorchDispatchMode):
    """Finds the bytes of the largest tensor that a block makes."""

    bytes = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.bytes = max(self.bytes, result.untyped_storage().nbytes())
        return result


def test_a_large_surface_is_tracked_without_an_n_by_n_matrix():
    channel, controller = draw(2, 16384, 1, double=False)[0], risnet.Controller(2, 16384, 3)
    with Largest() as largest:
        drive(controller, channel, 5)
    assert largest.bytes < 16384**2 * 8 / 16


def test_shared_patterns_are_not_copied_for_each_sample():
    channel, v = draw(1, 64, 4000, double=False), patterns(80, 64).to(torch.complex64)
    with Largest() as largest:
        estimate = risnet.estimate_channel(v, measured := risnet.measure(channel, v, 0), method="lmmse")
    assert largest.bytes < 4000 * 80 * 64 * 8 / 4
    alone = risnet.estimate_channel(v.expand(2, -1, -1), measured[-2:], method="lmmse")
    torch.testing.assert_close(estimate.cascaded[-2:] * 1e7, alone.cascaded * 1e7, atol=1e-3, rtol=0)


def test_many_states_are_searched_a_few_samples_at_a_time():
    surface = risnet.Surface(states=np.exp(2j * np.pi * np.random.default_rng(0).random((64, 2048))))
    with Largest() as largest:
        risnet.OnSurface(risnet.DiscreteSearch(max_iterations=1), surface)(draw(1, 64, 64))
    assert largest.bytes < 64 * 64 * 2048 * 16 / 4


@pytest.mark.parametrize(
    "call",
    [
        lambda: risnet.Surface(states=np.ones((1024, 4096))),
        lambda: risnet.maximize_sum_rate(draw(1, 8192, 1), surface=risnet.Surface(states=np.ones(4096))),
        lambda: risnet.OpenLoop(risnet.EigenInit(), 10**9),
        lambda: risnet.ClosedLoop(10**9),
        lambda: risnet.OpenLoop(risnet.EigenInit(), 10**6)(draw(1, 1024, 1)),
        lambda: risnet.Controller(2, 32768, 10**5),
        lambda: risnet.measure(draw(8, 4, 1000), torch.ones(1, 4).expand(10**6, 4)),
    ],
)
def test_a_job_past_a_limit_is_refused_at_once(call):
    with pytest.raises(ValueError, match="over the limit"):
        call()
