"""torch's modes: inference, export, vmap and threads."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

import risnet
from risnet import Channel
from risnet.recipes.models import released
from tests.helpers import draw, forget_the_released_models, small


def test_a_first_call_in_inference_mode_leaves_the_models_fit_for_training():
    forget_the_released_models()
    channel = draw()
    with torch.inference_mode():
        model, first = risnet.pretrained("sum_rate"), risnet.maximize_min_rate(channel)
    assert torch.equal(risnet.maximize_min_rate(channel).v, first.v)
    risnet.sum_rate(channel, model.requires_grad_()(channel)).sum().backward()
    assert next(model.parameters()).grad.abs().sum() > 0


def test_shared_models_are_moved_once():
    links = draw().to("meta").links()
    stage = released("sum_rate", links)
    assert stage is released("sum_rate", links)
    assert {(p.device.type, p.dtype) for p in stage.parameters()} == {("meta", torch.float64)}


class Whole(torch.nn.Module):
    def __init__(self, stage):
        super().__init__()
        self.stage = stage

    def forward(self, tx, rx):
        channel = Channel(tx, rx)
        solution = self.stage(channel)
        return [metric(channel, solution) for metric in (risnet.sum_rate, risnet.min_rate, risnet.max_isr_db)]


EXPORTED = {  # the stage, and N
    "model": (risnet.pretrained("sum_rate"), 24),
    "unrolled": (risnet.UnrolledAP(3), 24),
    "several starts": (risnet.UnrolledAP(3, push=0.3, regularization=40, starts=2), 24),
    "one subset": (risnet.LearnedInit(2, subsets=1).requires_grad_(False).eval(), 8),
    "three subsets": (risnet.LearnedInit(2, subsets=3).requires_grad_(False).eval(), 8),
}


@pytest.mark.parametrize("name", EXPORTED)
@pytest.mark.full
def test_export_and_vmap(name):
    stage, elements = EXPORTED[name]
    module, example, other = Whole(stage), draw(3, elements, 6), draw(3, elements, 9, seed=1)
    shapes = [{0: (batch := torch.export.Dim("batch", min=2))}, {0: batch}]
    exported = torch.export.export(module, (example.tx, example.rx), dynamic_shapes=shapes).module()
    for function in (exported, torch.vmap(module)):
        torch.testing.assert_close(function(other.tx, other.rx), module(other.tx, other.rx), atol=1e-5, rtol=0)


def test_channels_and_solutions_pass_through_vmap():
    channel, layer = draw(), risnet.UnrolledAP(2)
    torch.testing.assert_close(torch.vmap(layer)(channel).v, layer(channel).v)


def test_a_second_backward_pass_equals_a_first():
    channel, model = draw(), risnet.LearnedInit(5)
    rates = risnet.sum_rate(channel, model(channel))
    torch.autograd.grad(rates[0], model.user_network.schedule, retain_graph=True)
    second = torch.autograd.grad(rates[1], model.user_network.schedule)
    fresh = torch.autograd.grad(risnet.sum_rate(channel, model(channel))[1], model.user_network.schedule)
    torch.testing.assert_close(second, fresh)


@pytest.mark.parametrize("stage", [risnet.SemidefiniteRelaxation(0.05), risnet.PenaltySCA(15)], ids=["sdr", "sca"])
def test_the_convex_baselines_in_threads(stage):
    channel = draw(2, 4, 4)
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(torch.stack(list(pool.map(stage, channel))).v, stage(channel).v)


needs_a_newer_compiler = pytest.mark.skipif(torch.__version__ < "2.13", reason="2.10 cannot trace an object's __dict__")


@needs_a_newer_compiler
@pytest.mark.parametrize("system", ["pairs", "mutual downlink", "arrays"])
@pytest.mark.full
def test_the_metrics_compile_as_one_graph(system):
    channel = small(system, 3)
    answer = risnet.RandomInit()(channel)

    def metrics(channel, answer, v):
        answer = replace(answer, v=v)
        return [
            metric(channel, answer) for metric in (risnet.sum_rate, risnet.min_rate, risnet.max_isr_db, risnet.gains)
        ]

    v = answer.v.clone().requires_grad_()
    found, expected = (
        f(channel, answer, v) for f in (torch.compile(metrics, fullgraph=True, backend="aot_eager"), metrics)
    )
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(values[0].sum(), v) for values in (found, expected)))


@needs_a_newer_compiler
def test_they_also_compile_for_a_tuple_of_v_and_a_precoder():
    link = small("downlink", 3)
    answer = risnet.RandomInit()(link)
    compiled = torch.compile(lambda *parts: risnet.sum_rate(link, parts), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(answer.v, answer.precoder), risnet.sum_rate(link, answer))
