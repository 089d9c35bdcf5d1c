"""What every stage promises. A new solver adds one row to STAGES."""

import pytest
import torch
from torch.utils.data import DataLoader

import risnet
from risnet import Pipeline, Status
from tests.helpers import as_cascaded, assert_unit_modulus, draw, numpy_nulled, phases


class Matched(torch.nn.Module):
    def forward(self, channel, v):
        return v + channel.cascaded[..., 0, 0, :].sgn().conj() / 2


# The stage, and what it must improve from a random start.
STAGES = {
    "random": (risnet.RandomInit(), None),
    "eigen": (risnet.EigenInit(), None),
    "ap": (risnet.AlternatingProjection(2000), "null"),
    "momentum_ap": (risnet.MomentumAP(), "null"),
    "projected_gradient": (risnet.ProjectedGradient(100), "isr"),
    "gauss_newton_nulling": (risnet.GaussNewtonNulling(), "null"),
    "signal_seeking": (risnet.SignalSeekingAP(), "sum"),
    "unrolled_ascent": (risnet.UnrolledAscent(steps=4, starts=2).eval(), "sum"),
    "rcg": (risnet.RiemannianCG(15), "sum"),
    "fp_rcg": (risnet.FractionalProgramming("rcg", 3, 4), "sum"),
    "fp_sca": (risnet.FractionalProgramming("sca", 3, 4), "sum"),
    "gauss_newton_ascent": (risnet.GaussNewtonAscent(8), "sum"),
    "continuation": (risnet.Multistart(risnet.GaussNewtonAscent(8, continuation=5), 2), "sum"),
    "subgradient": (risnet.Subgradient(40), "min"),
    "smoothed_max_min": (risnet.SmoothedMaxMin(10, continuation=6), "min"),
    "rounding": (risnet.Rounding(2), None),
    "gradual_quantization": (risnet.GradualQuantization(3, rounds=3), "sum"),
    "discrete_search": (risnet.DiscreteSearch(2, max_iterations=25), "sum"),
    "error_aware": (risnet.ErrorAware(risnet.GaussNewtonAscent(8), 0.01), "sum"),
    "unrolled": (risnet.UnrolledAP(30), "isr"),
    "unrolled_starts": (risnet.UnrolledAP(12, push=0.3, regularization=40, starts=3), "sum"),
    "subset_search": (risnet.SubsetSearch(risnet.pretrained("sum_rate"), 3, risnet.GaussNewtonAscent(3), 2), "sum"),
    "untrained": (risnet.LearnedInit(12).requires_grad_(False), "sum"),
    "pretrained_sum_rate": (risnet.pretrained("sum_rate"), "sum"),
    "pretrained_min_rate": (risnet.pretrained("min_rate"), "min"),
    "pipeline": (Pipeline(risnet.MomentumAP(), risnet.RiemannianCG(10)), "sum"),
    "own_module": (risnet.Multistart(Pipeline(Matched(), risnet.GaussNewtonAscent(6)), 2), "sum"),
    "nulling": (risnet.solver("nulling"), "null"),
}
FIGURES = {"sum": risnet.sum_rate, "min": risnet.min_rate, "isr": lambda c, v: -risnet.max_isr_db(c, v)}


@pytest.fixture(params=STAGES)
def name(request):
    return request.param


@pytest.fixture
def stage(name):
    return STAGES[name][0]


@pytest.mark.parametrize("direct_db", [None, -128])
@pytest.mark.parametrize("double", [False, True])
def test_does_its_job(name, direct_db, double):
    stage, goal = STAGES[name]
    channel = draw(3, 36, 7, double=double, direct_db=direct_db)
    start = phases(channel)
    solution = stage(channel, start)
    assert solution.v.dtype == channel.dtype
    assert solution.history is None
    assert torch.equal(start, phases(channel))
    assert_unit_modulus(solution.v)
    if goal == "null":
        assert numpy_nulled(channel, solution.v).all()
        assert (solution.status == Status.CONVERGED).all()
    elif goal:
        assert (FIGURES[goal](channel, solution.v) > FIGURES[goal](channel, start)).all()


@pytest.mark.parametrize("shape", [(), (0,), (2, 3), (2, 0)])
def test_follows_the_batch_shape(stage, shape):
    channel = draw(2, 12, 6)[torch.arange(torch.Size(shape).numel()).reshape(shape)]
    solution = stage(channel, history=True)
    assert solution.v.shape == (*shape, 12)
    assert solution.iterations.shape == solution.status.shape == solution.history.sum_rate.shape[:-1] == shape


def test_ignores_batch_mates_units_and_form(name, stage):
    channel = draw(3, 36, 4, direct_db=-128)
    expected = risnet.rates(channel, stage(channel).v)
    alone = torch.stack([stage(one).v for one in channel])
    rescaled = stage(risnet.Channel(channel.tx * 1e-6, channel.rx * 1e-6, channel.direct * 1e-12, noise=1e-37)).v
    for v in (alone, rescaled, stage(as_cascaded(channel)).v):
        torch.testing.assert_close(risnet.rates(channel, v), expected, atol=1e-4, rtol=0)


def test_history_ends_at_the_answer(name, stage):
    channel = draw(3, 30)
    solution = stage(channel, history=True)
    torch.testing.assert_close(solution.v, stage(channel).v)
    assert solution.history.sum_rate.shape[-1] > solution.iterations.max()
    if name != "error_aware":  # whose history counts the error as noise
        at_the_end = solution.history.sum_rate.take_along_dim(solution.iterations[:, None], 1)[:, 0]
        torch.testing.assert_close(at_the_end, risnet.sum_rate(channel, solution.v))
        torch.testing.assert_close(solution.history.min_rate[:, -1], risnet.min_rate(channel, solution.v))


@pytest.mark.parametrize(("users", "elements"), [(1, 5), (3, 1), (4, 8)])
def test_survives_degenerate_channels(stage, users, elements):
    channel = draw(users, elements, 3, double=False)
    channel.tx[0] = 0
    channel.rx[1, 0] = channel.rx[1, -1]
    assert_unit_modulus(stage(channel).v)


def test_makes_no_tensor_on_the_default_device(stage):
    channel = draw(2, 12, 6, double=False)
    expected = stage(channel).v
    with torch.device("meta"):  # such a tensor would meet the channel's, and fail
        torch.testing.assert_close(stage(channel).v, expected)


def test_ignores_the_default_dtype(stage):
    channel = draw(3, 14, 6, double=False)
    expected = stage(channel).v
    torch.set_default_dtype(torch.float64)
    try:
        v = stage(channel).v
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(v, expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_keeps_its_precision_under_autocast_and_inference_mode(stage, dtype):
    channel = draw(3, 24, 6, double=False)
    expected = stage(channel).v
    with torch.autocast("cpu", dtype), torch.inference_mode():
        assert torch.equal(stage(channel).v, expected)


def test_comes_back_from_a_file_with_its_settings(name, stage, tmp_path):
    channel = draw()
    risnet.save_model(stage, tmp_path / "model.pt")
    loaded = risnet.load_model(tmp_path / "model.pt", [f"{__name__}.Matched"] * (name == "own_module"))
    assert repr(loaded) == repr(stage if isinstance(stage, Pipeline) else Pipeline(stage))
    assert torch.equal(loaded(channel).v, stage(channel).v)


def test_its_solutions_are_indexed_joined_and_started_from(stage):
    channel = draw(2, 12, 3)
    parts = [stage(part, history=True) for part in DataLoader(channel, batch_size=2)]
    whole = torch.cat(parts)
    assert (len(whole), len(whole.history), len(repr(whole)) < 120) == (3, 3, True)
    assert torch.equal(whole[2].v, parts[1].v[0])
    assert whole.to("cpu", torch.float32).history.curves.dtype == torch.float32
    assert torch.equal(stage(channel, whole).v, stage(channel, whole.v).v)
