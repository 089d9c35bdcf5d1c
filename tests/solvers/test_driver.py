import pytest
import torch

import risnet
from risnet import Pipeline, Status
from risnet.solvers.core import chunks
from risnet.solvers.core.driver import Iterate, IterativeSolver
from tests.helpers import draw, phases


class Turner(IterativeSolver):
    """Turns all phases by 0.1 a step, and breaks down once the first of them passes 1."""

    def __init__(self):
        super().__init__(max_iterations=8, tolerance=0, patience=3)
        self.batch_sizes = []

    def start(self, links, v):
        return Iterate(links, v)

    def step(self, state, iteration):
        self.batch_sizes.append(len(state.v))
        v = state.v * torch.tensor(0.1j, dtype=state.v.dtype).exp()
        return Iterate(state.links, torch.where(v[:, :1].angle() > 1, torch.nan, v))

    def progress(self, state):
        return -(state.v[:, 1].angle()).abs()


def test_each_sample_stops_for_its_own_reason_at_its_best_point():
    start = torch.tensor([[0, -0.2], [0, -2], [0.75, -2]], dtype=torch.float64)
    turner = Turner()
    solution = turner(draw(1, 2, 3), (1j * start).exp())
    assert solution.status.tolist() == [Status.CONVERGED, Status.OUT_OF_ITERATIONS, Status.STALLED]
    assert solution.iterations.tolist() == [5, 8, 3]
    torch.testing.assert_close(solution.phase[:, 1], start.new_tensor([0, -1.2, -1.8]))
    assert turner.batch_sizes == [3, 3, 3, 2, 2, 1, 1, 1]


def test_chunks_change_nothing(monkeypatch):
    channel, scheme = draw(samples=7), Pipeline(risnet.EigenInit(), risnet.AlternatingProjection())
    whole = scheme(channel, history=True)
    monkeypatch.setattr(chunks, "CPU_CHUNK_BYTES", 8000)
    parts = scheme(channel, history=True)
    torch.testing.assert_close(parts.v, whole.v)
    torch.testing.assert_close(parts.history.sum_rate, whole.history.sum_rate)
    assert torch.equal(parts.iterations, whole.iterations)


def test_a_pipeline_equals_its_stages_in_turn():
    channel, first, second = draw(), risnet.AlternatingProjection(), risnet.RiemannianCG(10)
    one = first(channel, history=True)
    two = second(channel, one.v, history=True)
    both = Pipeline(first, second)(channel, history=True)
    torch.testing.assert_close(both.v, two.v)
    assert torch.equal(both.iterations, one.iterations + two.iterations)
    for sample, joint in enumerate(one.iterations):
        expected = torch.cat([one.history.sum_rate[sample, :joint], two.history.sum_rate[sample]])
        torch.testing.assert_close(both.history.sum_rate[sample, : len(expected)], expected)


def test_a_pipeline_takes_any_module():
    class Flat(torch.nn.Module):
        def forward(self, channel, v=None):
            return torch.full((len(channel), channel.elements), 2.0)

    channel, layer = draw(), risnet.UnrolledAP(3)
    solution = Pipeline(Flat(), layer)(channel, history=True)
    torch.testing.assert_close(solution.v, layer(channel, torch.ones(24)).v)
    assert solution.history.sum_rate.shape == (4, 4)


def test_answers_can_enter_autograd():
    channel, scale = draw(), torch.ones(24, requires_grad=True)
    for solution in (risnet.RiemannianCG(2)(channel), risnet.null_interference(channel)):
        assert torch.autograd.grad((scale * solution.v).real.sum(), scale)[0].abs().sum() > 0


def test_random_starts_are_uniform_and_differ_by_sample_and_seed():
    channel = draw(2, 50, 400)
    v = risnet.RandomInit()(channel).v
    for moment in (
        v.mean(),
        (v**2).mean(),
        (v[1:] * v[:-1].conj()).mean(),
        (v * risnet.RandomInit(1)(channel).v.conj()).mean(),
    ):
        assert moment.abs() < 0.03


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: risnet.RiemannianCG()(c, phases(c)[:, :3]), "v must have the shape"),
        (lambda c: risnet.RiemannianCG()(c, phases(c) * torch.nan), "v has a NaN"),
        (lambda c: risnet.RiemannianCG()(c, weights=[1, -1, 1]), "weights is negative"),
        (lambda c: risnet.AlternatingProjection(max_iterations=-1), "max_iterations"),
        (lambda c: Pipeline(), "at least one stage"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(draw())
