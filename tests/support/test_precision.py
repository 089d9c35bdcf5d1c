"""risnet's products stay exact under TF32, and a user's own layers keep the user's setting."""

import threading
import warnings

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import risnet
from risnet.experiments.comparison import true_history
from risnet.experiments.data import Batch
from risnet.experiments.episodes import Episodes
from risnet.support.precision import exact_products
from tests.helpers import draw, numpy_rates, small

PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot", "vdot"}
FACTORIZATIONS = {
    "linalg_solve_triangular",
    "linalg_cholesky_ex",
    "_linalg_solve_ex",
    "linalg_inv_ex",
    "linalg_lu_solve",
}


class TF32(TorchDispatchMode):
    """What a GPU does under that setting: it rounds the factors of single-precision products to ten bits."""

    def __init__(self):
        super().__init__()
        self.rounded = []

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        with self:
            if (parts := operation.decompose(*arguments, **(keywords or {}))) is not NotImplemented:
                return parts
        is_reached = operation.overloadpacket.__name__ in PRODUCTS | FACTORIZATIONS
        is_single = is_reached and arguments[0].dtype in (torch.float32, torch.complex64)
        if is_single and torch.backends.cuda.matmul.fp32_precision == "tf32":
            self.rounded.append(operation)
            arguments = [ten_bits(x) if isinstance(x, torch.Tensor) else x for x in arguments]
        return operation(*arguments, **(keywords or {}))


def ten_bits(tensor):
    if tensor.is_complex():
        return torch.view_as_complex(ten_bits(torch.view_as_real(tensor.resolve_conj())))
    return (tensor.contiguous().view(torch.int32) & -(2**13)).view(torch.float32)


def settings():
    return [backend.fp32_precision for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)]


@pytest.fixture(autouse=True)
def _back_to_the_defaults():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        backend.fp32_precision = "none"


def test_the_sum_rate_at_60_dbm_is_that_of_numpy():
    channel = draw(8, 144, double=False, power_dbm=60)
    v = risnet.maximize_sum_rate(channel, "fast").v
    exact = torch.from_numpy(numpy_rates(channel, v)).sum(-1).float()
    torch.set_float32_matmul_precision("high")
    with TF32():
        unguarded = channel.links().rates(v).sum(-1)
        torch.testing.assert_close(risnet.sum_rate(channel, v), exact, atol=0.01, rtol=0)
    assert (exact - unguarded).min() > 0.5
    assert torch.get_float32_matmul_precision() == "high"


def single(system):
    return small(system, 3).to(torch.complex64)


def backward(function, system="pairs"):
    channel = single(system)
    channel.rx.requires_grad_()
    risnet.sum_rate(channel, function(channel)).sum().backward()


def controlled(feedback):
    return risnet.ClosedLoop(12, feedback=feedback)(draw(1, 8, 2, double=False))


def estimated(**how):
    channel = draw(2, 8, 2, double=False)
    patterns = torch.randn(2, 20, 8, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)).sgn()
    return risnet.estimate_channel(patterns, risnet.measure(channel, patterns), **how)


def aged():
    return risnet.with_age(draw(2, 8, 2, double=False, times=6), 1)[0]


def played():
    episodes = Episodes(risnet.DownlinkScenario(2, 2, 8, times=3), None, "sum_rate", "gain")
    episodes.begin(2, torch.Generator())
    episodes.step(torch.zeros(2, 8))


SYSTEMS = ["pairs", "downlink", "mimo", "arrays", "mutual pairs", "mutual downlink"]
CALLS = {
    **{
        f"solve {x}": lambda x=x: risnet.sum_rate(single(x), risnet.maximize_sum_rate(single(x), "fast"))
        for x in SYSTEMS
    },
    **{f"backward {x}": lambda x=x: backward(risnet.UnrolledAscent(steps=2), x) for x in SYSTEMS},
    "null": lambda: risnet.null_interference(single("pairs"), surface=risnet.Surface(fixed={1: 1})),
    "least power": lambda: risnet.minimize_power(single("downlink"), 0.5, "fast"),
    "table": lambda: risnet.compare({"ours": risnet.solver("sum_rate", "fast")}, single("downlink")),
    "history": lambda: true_history(risnet.MomentumAP(4), Batch(single("pairs"), single("pairs"))),
    "feasibility": lambda: risnet.feasibility(single("mutual pairs"), risnet.Surface(fixed={1: 1})),
    "scenario": lambda: draw(2, 4, double=False, mutual_coupling="dipoles"),
    "model": lambda: backward(risnet.pretrained("sum_rate")),
    "checkpointed": lambda: backward(risnet.UnrolledAP(4, push=1, checkpoint_every=2)),
    "layer": lambda: backward(lambda channel: risnet.maximize_sum_rate(channel, "fast", differentiable=True)),
    "head": lambda: backward(lambda x: risnet.SurfaceHead({"connected": 2})(x, x.rx.real.mT.tile(2)), "downlink"),
    "precoder": lambda: risnet.best_precoder(single("arrays"), torch.ones(8)),
    "objective": lambda: risnet.maximize(single("downlink"), risnet.min_rate, start=torch.ones(8)),
    "controller": lambda: controlled("gain"),
    "powers": lambda: controlled("power"),
    "estimate": estimated,
    "predictors": lambda: [
        x(risnet.solver("sum_rate", "fast"))(aged()) for x in (risnet.LinearPredictor, risnet.LearnedPredictor)
    ],
    "environment": played,
}


@pytest.mark.parametrize("name", CALLS)
def test_no_product_of_ours_is_rounded(name):
    torch.set_float32_matmul_precision("high")
    with TF32() as gpu, warnings.catch_warnings(action="ignore"):
        CALLS[name]()
    assert gpu.rounded == []
    assert settings() == ["tf32", "tf32"]


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(24, 24)

    def forward(self, channel):
        return torch.exp(1j * self.layer(channel.tx[:, 0].angle()))


@pytest.mark.parametrize("inside", [lambda own: own, lambda own: risnet.OnSurface(own, risnet.Surface(bits=2))])
def test_a_users_layer_keeps_the_setting_in_both_passes(inside):
    channel, model = draw(double=False), risnet.Pipeline(inside(Own()), risnet.UnrolledAP(2))
    torch.set_float32_matmul_precision("high")
    with TF32() as gpu:
        risnet.sum_rate(channel, model(channel)).sum().backward()
    assert gpu.rounded == [torch.ops.aten.addmm.default, torch.ops.aten.mm.default]


@pytest.mark.parametrize(
    "choose",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_each_way_to_choose_is_overruled_and_put_back_after_an_error(choose):
    choose()
    before, inside = settings(), []

    def fail():
        inside.extend([*settings(), torch.backends.cuda.matmul.allow_tf32])
        raise KeyError

    with pytest.raises(KeyError):
        exact_products()(fail)()
    assert (inside, settings()) == (["ieee", "ieee", False], before)
    assert "tf32" in before


def test_the_last_thread_to_leave_puts_the_setting_back():
    torch.set_float32_matmul_precision("high")
    has_entered, may_leave = threading.Event(), threading.Event()

    def stay():
        has_entered.set()
        may_leave.wait()

    other = threading.Thread(target=exact_products()(stay))
    with exact_products():
        other.start()
        has_entered.wait()
    meanwhile = torch.get_float32_matmul_precision()
    may_leave.set()
    other.join()
    assert (meanwhile, torch.get_float32_matmul_precision()) == ("highest", "high")
