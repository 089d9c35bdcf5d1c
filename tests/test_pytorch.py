"""Batches, torch's modes, and the pieces to build on."""

import copy
import itertools
from concurrent.futures import ThreadPoolExecutor

import lightning
import numpy as np
import pytest
import scipy.optimize
import torch
from matplotlib.figure import Figure
from torch.utils.data import DataLoader

import risnet
from risnet import Channel, Pipeline
from risnet.training import ChannelData, Learner
from tests.support import as_cascaded, draw, numpy_nulled, numpy_powers, numpy_rates, phases

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.mark.filterwarnings("ignore:.*pin_memory")
@pytest.mark.parametrize("options", [{}, {"num_workers": 1, "pin_memory": True}], ids=["plain", "workers"])
def test_the_default_collate(options):
    channel = draw(samples=6, direct_db=-120).with_levels(power=torch.arange(18.0).view(6, 3))
    dataset = [{"pair": (one, index)} for index, one in enumerate(channel)]
    for batch in DataLoader(dataset, batch_size=4, shuffle=True, **options):
        part, index = batch["pair"]
        for name in ("tx", "rx", "direct", "power", "noise"):
            assert torch.equal(getattr(part, name), getattr(channel, name)[index])


def test_channels_of_different_forms_are_joined_with_their_rates():
    parts = [draw(seed=1), as_cascaded(draw(seed=2, direct_db=-120)), draw(seed=3).with_levels(power=2)]
    expected = np.stack([numpy_rates(part, np.ones(24)) for part in parts])
    np.testing.assert_allclose(numpy_rates(torch.cat(parts), np.ones(24)), expected.reshape(12, 3))
    np.testing.assert_allclose(numpy_rates(torch.stack(parts, dim=-1), np.ones(24)), expected.swapaxes(0, 1))
    with pytest.raises(ValueError, match=r"cannot join .*N=24.*N=25"):
        torch.cat([draw(), draw(elements=25)])
    with pytest.raises(TypeError, match="no batch axis"):
        list(draw()[0])


def test_to_takes_a_tensors_arguments():
    channel = draw(double=False)
    channel.tx.requires_grad_()
    moved = channel.to(device="cpu", dtype=torch.complex128, non_blocking=True).cpu().detach()
    assert (moved.dtype, moved.tx.requires_grad, moved.noise.dtype) == (torch.complex128, False, torch.float64)
    assert moved.to(torch.ones(1)).dtype == moved.to(target=torch.float32).dtype == torch.complex64
    assert channel.to("meta").device.type == "meta"
    with pytest.raises(ValueError, match="MPS has no double precision"):
        channel.to("mps")


def test_draws_warn_when_they_repeat_and_can_follow_the_global_generator():
    with pytest.warns(UserWarning, match="same channels on every call") as caught:
        first, second = (risnet.Scenario(2, 7).sample(3) for _ in range(2))
    assert len(caught) == 1
    assert torch.equal(first.tx, second.tx)
    torch.manual_seed(5)
    first, second = (risnet.Scenario(2, 7).sample(3, generator=None) for _ in range(2))
    assert torch.equal(first.tx, risnet.Scenario(2, 7).sample(3, 5).tx)
    assert not torch.equal(first.tx, second.tx)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize("workers", [0, 2])
def test_the_endless_dataset_never_repeats(workers):
    loader = DataLoader(risnet.Scenario(2, 4).dataset(), batch_size=10, num_workers=workers)
    marks = torch.cat([batch.tx[:, 0, 0].real for _ in range(2) for batch in itertools.islice(loader, 4)])
    assert len(marks.unique()) == 80


def test_ones_own_positions_regions_and_path_loss():
    places, box = [[3.0, 0, 4], [0, 10, 0]], [[6, 8], 0, [-1, 1]]
    channel = draw(2, (2, 1), 500, fading="line_of_sight", tx_positions=places, rx_region=box, path_loss=(10, 20))
    np.testing.assert_allclose(channel.tx[7], np.array([[1 / 5, 1 / 5], [0.1, -0.1]]) / 10**0.5, atol=1e-12)
    distance = 1 / channel.rx.abs() / 10**0.5
    assert 6 < distance.min() < 6.1
    assert 7.9 < distance.max() < 65**0.5
    assert draw(fading="line_of_sight", path_loss=lambda d: 0 * d + 40).tx.abs().mean() == pytest.approx(0.01)
    for settings in ({"tx_positions": places}, {"rx_region": [1, 2]}, {"path_loss": 3}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            draw(**settings)


def test_gains_and_sinr_and_phases_mistaken_for_v():
    channel = draw(direct_db=-120).with_levels(power=[0, 1, 2])
    solution = risnet.RandomInit()(channel)
    expected = np.einsum("bkn,bn,bjn->bkj", channel.rx, solution.v, channel.tx) + channel.direct.numpy()
    np.testing.assert_allclose(risnet.gains(channel, solution), expected)
    signal, interference = numpy_powers(channel, solution.v)
    np.testing.assert_allclose(risnet.sinr(channel, solution), signal / (interference + 1e-13))
    with pytest.warns(UserWarning, match="If these are phases") as caught:
        risnet.sum_rate(channel, solution.phase)
    assert caught[0].filename == __file__


def test_a_first_call_in_inference_mode_leaves_the_models_fit_for_training():
    risnet.solve._shared.cache_clear()
    channel = draw()
    with torch.inference_mode():
        model, first = risnet.pretrained("sum_rate"), risnet.maximize_min_rate(channel)
    assert torch.equal(risnet.maximize_min_rate(channel).v, first.v)
    risnet.sum_rate(channel, model.requires_grad_()(channel)).sum().backward()
    assert next(model.parameters()).grad.abs().sum() > 0


def test_shared_models_are_moved_once():
    stage = risnet.solve._shared(torch.device("meta"), torch.complex128, "sum_rate")
    assert {(p.device.type, p.dtype) for p in stage.parameters()} == {("meta", torch.float64)}


class Whole(torch.nn.Module):
    def __init__(self, stage):
        super().__init__()
        self.stage = stage

    def forward(self, tx, rx):
        channel = Channel(tx, rx)
        solution = self.stage(channel)
        return [metric(channel, solution) for metric in (risnet.sum_rate, risnet.min_rate, risnet.max_isr_db)]


@pytest.mark.parametrize("stage", [risnet.pretrained("sum_rate"), risnet.UnrolledAP(3)], ids=["model", "unrolled"])
def test_export_and_vmap(stage):
    module, example, other = Whole(stage), draw(samples=6), draw(samples=9, seed=1)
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


@pytest.mark.parametrize("effort", ["fast", "balanced"])
@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
def test_a_start_is_refined_and_never_made_worse(objective, bits, effort):
    channel, function = draw(4, 20, 4), getattr(risnet, f"maximize_{objective}")
    metric = getattr(risnet, objective)
    good, poor = risnet.Multistart(risnet.solver(objective, bits=bits), 3, objective)(channel), phases(channel)
    assert (metric(channel, function(channel, effort, bits=bits, start=good)) >= metric(channel, good) - 1e-9).all()
    assert (metric(channel, function(channel, effort, bits=bits, start=poor)) > metric(channel, poor)).all()


def test_a_null_is_refined_from_its_start(capsys):
    channel = draw(4, 36)
    null = risnet.AlternatingProjection()(channel, phases(channel))
    assert torch.equal(risnet.null_interference(channel, start=null).v, null.v)
    again = risnet.null_interference(channel, start=null.v * (0.02j * phases(channel, 1).real).exp(), progress=True)
    assert numpy_nulled(channel, again.v).all()
    assert (again.v - null.v).abs().max() < 0.1
    assert "4/4" in capsys.readouterr().err


def fairness(channel, v):
    return risnet.rates(channel, v).log().sum(-1)


def test_an_objective_of_ones_own_is_maximized():
    channel = draw(3, 10, 3)
    with torch.inference_mode():
        solution = risnet.maximize(channel, fairness)
    for one, answer in zip(channel, solution, strict=True):

        def loss(phase, one=one):
            return -np.log(numpy_rates(one, np.exp(1j * phase))).sum()

        assert scipy.optimize.minimize(loss, answer.phase.numpy()).fun > loss(answer.phase.numpy()) - 1e-3
    for rival in (risnet.maximize_sum_rate, risnet.maximize_min_rate):
        assert (fairness(channel, solution.v) > fairness(channel, rival(channel).v)).all()
    with pytest.raises(ValueError, match="one real number a sample"):
        risnet.maximize(channel, risnet.rates)


class Spy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.phase, self.seen = torch.nn.Parameter(torch.zeros(24)), []

    def forward(self, channel):
        self.seen.append(channel)
        return (1j * self.phase).exp()


def test_a_nested_module_sees_the_channel_in_the_callers_units():
    channel, spy = draw().with_levels(power=2), Spy()
    risnet.Multistart(spy, starts=2)(channel)
    assert torch.equal(spy.seen[0].tx[::2], channel.tx)
    assert (spy.seen[0].power == 2).all()
    risnet.sum_rate(channel, risnet.ErrorAware(spy, 0.1)(channel)).sum().backward()
    assert (spy.seen[1].noise > channel.noise).all()
    assert spy.phase.grad.abs().sum() > 0


def test_a_plain_trainer_sees_new_channels_every_epoch():
    spy = Spy()
    trainer = lightning.Trainer(max_epochs=3, limit_val_batches=0, enable_checkpointing=False, **QUIET)
    trainer.fit(Learner(spy, fairness), ChannelData(risnet.Scenario(3, 24), 2, 2))
    assert len(torch.cat(spy.seen).tx[:, 0, 0].real.unique()) == 12


def test_a_learner_comes_back_from_its_checkpoint(tmp_path):
    channel, learner = (
        draw(double=False, samples=8),
        Learner(risnet.LearnedInit(3), "sum_rate", 0.01, weights=[1, 2, 3]),
    )
    untrained = copy.deepcopy(learner)
    trainer = lightning.Trainer(max_epochs=1, default_root_dir=tmp_path, precision="bf16-mixed", **QUIET)
    trainer.fit(learner, DataLoader(channel, batch_size=4))
    again = Learner.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert (again.learning_rate, again.objective.weights) == (0.01, [1, 2, 3])
    (predicted,) = trainer.predict(again, DataLoader(channel, batch_size=8))
    torch.testing.assert_close(
        risnet.rates(channel, predicted), risnet.rates(channel, learner(channel)), atol=1e-3, rtol=0
    )
    assert not torch.allclose(predicted.v, untrained(channel).v, atol=1e-3)


def test_compare_takes_stages_modules_and_functions():
    channel, spy = draw(), Spy()
    table = risnet.compare({"ap": Pipeline(risnet.MomentumAP()), "flat": spy, "f": risnet.null_interference}, channel)
    assert [row["nulled_fraction"] for row in table] == [1, 0, 1]
    assert table[1]["sum_rate"] == pytest.approx(numpy_rates(channel, np.ones(24)).sum(-1).mean())
    assert str(table).splitlines()[3].startswith("| flat ")
    assert spy.training


def test_plots_draw_the_answer_on_the_given_axes():
    channel = draw(elements=(6, 4))
    solution, axes = risnet.MomentumAP()(channel, history=True), Figure().subplots(1, 3)
    assert risnet.plot.gains(channel, solution, ax=axes[0]) is axes[0]
    signal = numpy_powers(channel, solution.v)[0][0]
    np.testing.assert_allclose(axes[0].images[0].get_array().diagonal(), 10 * np.log10(signal / 1e-13))
    drawn = risnet.plot.phases(solution, shape=(6, 4), ax=axes[1]).images[0].get_array()
    np.testing.assert_allclose(drawn.ravel(), solution.phase[0])
    curve = risnet.plot.convergence(solution, metric="max_isr_db", ax=axes[2]).lines[0].get_ydata()
    assert curve[-1] < -60 < curve[0]
    with pytest.raises(ValueError, match="history=True"):
        risnet.plot.convergence(risnet.EigenInit()(channel))
