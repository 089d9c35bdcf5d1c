"""Solvers, comparisons, files and training agree on what the problem is."""

from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import risnet
from risnet import Pipeline, Solution, Surface
from risnet.experiments.data import HeldChannels
from risnet.training import ChannelData, Learner
from tests.helpers import assert_within_limits, numpy_any_rates, phases, read_csv, read_npz, small

BAND = risnet.Scenario(2, 16, subcarriers=8).sample(6, 0, torch.complex128)
KINDS = {
    "states": Surface(states=[0.9, 0.6j, -0.7]),
    "lossy": Surface(min_amplitude=0.3),
    "connected": Surface(connected=4),
    "two-sided": Surface(behind=[1]),
    "coupled": Surface(behind=[1], coupled=True),
    "active": Surface(amplifier_power=400, amplifier_noise=0.01),
}


class FromTheMiddle(nn.Module):
    """It indexes the subcarriers, and so needs them as its second axis."""

    def forward(self, channel):
        assert channel.batch_shape == (6, 8)
        return risnet.maximize_sum_rate(channel[:, 4:5], "fast").v


class Fixed(nn.Module):
    """A learned answer of any kind, which starts ten times too strong."""

    def __init__(self, answer):
        super().__init__()
        self.answer, self.gain = answer, nn.Parameter(torch.tensor(10.0, dtype=torch.float64))
        self.turn = nn.Parameter(torch.zeros(8, dtype=torch.float64))

    def forward(self, channel):
        factor = self.gain * torch.exp(1j * self.turn)
        parts = {name: getattr(self.answer, name) for name in ("v", "transmission")}
        parts = {name: part * factor for name, part in parts.items() if part is not None}
        if self.answer.scattering is not None:
            turn = torch.exp(1j * self.turn).view(-1, 4)
            parts["scattering"] = self.gain * turn[..., None] * self.answer.scattering * turn[:, None]
        return replace(self.answer, **parts)


@pytest.mark.parametrize("shared", [None, 1])
def test_a_score_does_not_depend_on_who_else_is_listed(shared):
    alone = numpy_any_rates(BAND, Solution(FromTheMiddle()(BAND))).sum(-1).mean()
    for rivals in ({}, {"ours": risnet.solver("sum_rate", "fast", shared=1)}, {"random": risnet.RandomInit()}):
        with pytest.warns(UserWarning, match="its own setting") if shared and "random" in rivals else torch.no_grad():
            row = risnet.compare({"mine": FromTheMiddle()} | rivals, BAND, shared=shared)[0]
        assert row["sum_rate"] == pytest.approx(alone)


def test_a_module_gets_the_samples_and_then_the_shared_axes():
    channel, shapes = small("pairs", 5, 2, 3), []

    def mine(part):
        shapes.append(part.batch_shape)
        return phases(part[:, 0])

    assert risnet.compare({"mine": mine}, channel, shared=0)[0]["samples"] == 6
    assert shapes == [(6, 5)]


def test_intervals_are_over_independent_samples():
    stage = risnet.solver("sum_rate", "fast")
    table, each = risnet.compare({"each": stage}, BAND), numpy_any_rates(BAND, stage(BAND)).sum(-1).mean(1)
    low, high = stats.t.interval(0.95, 5, each.mean(), stats.sem(each))
    assert [table[0][name] for name in ("samples", "sum_rate_low", "sum_rate_high")] == pytest.approx([6, low, high])
    assert "each: a setting for each subcarrier" in repr(table)
    shared = risnet.compare({"one": Pipeline(stage)}, BAND, shared=1)
    assert shared.note is None
    assert shared[0]["sum_rate"] == pytest.approx(
        float(risnet.sum_rate(BAND, risnet.maximize_sum_rate(BAND, "fast", shared=1)).mean())
    )


def test_weights_count_channel_by_channel():
    weights, stage = torch.rand(6, 8, 2, generator=torch.Generator().manual_seed(0)), risnet.RandomInit()
    expected = (numpy_any_rates(BAND, stage(BAND)) * weights.numpy()).sum(-1).mean()
    assert risnet.compare({"random": stage}, BAND, weights)[0]["sum_rate"] == pytest.approx(expected)


def test_a_split_keeps_a_drops_subcarriers_together():
    source = HeldChannels(risnet.Scenario(2, 8, subcarriers=4).sample(20, 0))
    parts = [source.training(100, key=(0,)).true, source.validation(100)[0].true, source.test().true]
    assert [part.batch_shape for part in parts] == [(14, 4), (3, 4), (3, 4)]
    drops = torch.cat(parts)
    assert drops.named_axes == {"subcarrier": 1}
    assert sorted(drops.tx.abs().sum((1, 2, 3)).tolist()) == sorted(source.channel.tx.abs().sum((1, 2, 3)).tolist())


def test_the_names_follow_their_axes():
    channel = risnet.Scenario(2, 8, draws=3, subcarriers=4).sample(2, 0)
    assert channel.named_axes == {"draw": 1, "subcarrier": 2}
    assert channel[0].named_axes == {"draw": 0, "subcarrier": 1}
    assert channel[:, 0].named_axes == {"subcarrier": 1}
    assert channel[..., 0].named_axes == {"draw": 1}
    assert torch.stack([channel, channel]).named_axes == {"draw": 2, "subcarrier": 3}
    assert (
        risnet.with_csi_error(channel, 0.1).named_axes == channel.to(torch.complex128).named_axes == channel.named_axes
    )
    assert channel.flatten().named_axes == channel.with_axes().named_axes == {}
    with pytest.raises(ValueError, match="distinct axes"):
        channel.with_axes("draw", "draw")


@pytest.mark.parametrize("extension", ["npz", "mat", "h5", "pt"])
def test_a_file_remembers_its_subcarriers(extension, command, tmp_path):
    risnet.save_channel(BAND[:2], path := tmp_path / f"band.{extension}")
    assert risnet.load_channel(path).named_axes == {"subcarrier": 1}
    assert read_npz(command("solve", f"data.path={path}", "effort=fast") / "solution.npz")["v"].shape == (2, 1, 16)


@pytest.mark.parametrize("system", ["pairs", "downlink"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_scheme_is_held_to_the_surface(kind, system):
    channel, surface = small(system, 3), KINDS[kind]
    valid = risnet.maximize_sum_rate(channel, surface=surface)
    learner = Learner(Fixed(valid), surface=surface)
    held = learner(channel)
    assert_within_limits(channel, surface, held.detach(), rounding=1e-6)
    row = risnet.compare({"strong": Fixed(valid)}, channel, surface=surface)[0]
    assert row["sum_rate"] == pytest.approx(numpy_any_rates(channel, held.detach()).sum(-1).mean())
    assert row["sum_rate"] < 1.001 * numpy_any_rates(channel, valid).sum(-1).mean()
    (gradient,) = torch.autograd.grad(learner.objective(channel, held).sum(), learner.model.stages[0].turn)
    assert gradient.isfinite().all()
    assert gradient.any()


@pytest.mark.parametrize("kind", ["connected", "two-sided"])
def test_an_answer_that_makes_power_is_told_of_and_never_wins(kind):
    channel = small("pairs", 3)
    valid = risnet.maximize_sum_rate(channel, surface=KINDS[kind])
    with pytest.warns(UserWarning, match="more power than arrives"):
        risnet.sum_rate(channel, Fixed(valid)(channel))
    with pytest.warns(UserWarning, match="more power than arrives"):
        row = risnet.compare({"strong": Fixed(valid)}, channel)[0]
    assert row["sum_rate"] == pytest.approx(float(risnet.sum_rate(channel, valid).mean()))


@pytest.mark.parametrize("kind", ["connected", "two-sided", "active"])
def test_v_alone_is_not_the_answer(kind):
    channel = small("pairs", 2)
    with pytest.warns(UserWarning, match="whole"):
        risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, "fast", surface=KINDS[kind]).v)


@pytest.mark.parametrize("shared", [None, 1])
@pytest.mark.parametrize("kind", ["connected", "two-sided", "active"])
def test_a_solver_goes_into_a_pipeline_and_a_multistart(kind, shared):
    channel, surface = small("pairs", 2, 3), KINDS[kind]
    stage = risnet.solver("sum_rate", "fast", surface=surface, shared=shared)
    alone = numpy_any_rates(channel, stage(channel)).sum(-1).mean()
    for whole, share in ((Pipeline(stage, risnet.GaussNewtonAscent(2)), 1 - 1e-9), (risnet.Multistart(stage, 3), 0.97)):
        solution = whole(channel)
        assert solution.v.shape == (2, 1 if shared else 3, 8)
        assert_within_limits(channel, surface, solution)
        assert numpy_any_rates(channel, solution).sum(-1).mean() > share * alone


def test_a_precoder_stage_keeps_the_blocks_of_the_solver_before_it():
    link, stage = small("downlink", 2), risnet.solver("sum_rate", "fast", surface=KINDS["connected"])
    level = Pipeline(stage, risnet.MaxMinPrecoder())(link)
    torch.testing.assert_close(level.scattering, stage(link).scattering)
    np.testing.assert_allclose(*numpy_any_rates(link, level).T, rtol=1e-4)


def test_a_solver_keeps_its_problem_in_a_file(tmp_path):
    link, stage = small("downlink", 2, 3), risnet.solver("min_power", "fast", bits=2, shared=1, rates=1.0)
    risnet.save_model(stage, tmp_path / "model.pt")
    torch.testing.assert_close(risnet.load_model(tmp_path / "model.pt")(link).precoder, stage(link).precoder)


def test_gauss_newton_steps_refuse_several_antennas_by_name():
    link = small("mimo", 2)
    with pytest.raises(ValueError, match="GaussNewtonAscent cannot serve"):
        risnet.GaussNewtonAscent()(link.with_precoder(risnet.best_precoder(link, phases(link))))


@pytest.mark.parametrize("data", ["data.subcarriers=4", "data.draws=4"])
def test_training_keeps_one_setting_for_a_samples_channels_unless_told(data, command):
    for keys, settings in (([], 1), (["shared=null"], 4)):
        run = command("train", "experiment=debug", data, *keys)
        assert {row["samples"] for row in read_csv(run / "results.csv")} == {"8"}
        assert risnet.load_model(run / "model.pt")(small("pairs", 2, 4)).v.shape == (2, settings, 8)


@pytest.mark.parametrize(
    ("keys", "own"),
    [
        (["surface.bits=2"], "sum_rate_balanced"),
        (["bits=1", "objective=min_rate"], "min_rate_balanced"),
        (["surface.bits=2", "scheme=[eigen_ap]"], None),
    ],
)
def test_a_training_run_is_compared_with_our_own_solver(keys, own, command):
    rows = {row["scheme"]: row for row in read_csv(command("train", "experiment=debug", *keys) / "results.csv")}
    assert list(rows) == ["model", "untrained", "eigen_ap", *([own.replace("balanced", "fast"), own] if own else [])]
    if own:
        metric = own.removesuffix("_balanced")
        assert float(rows[own][metric]) > float(rows["eigen_ap"][metric])


class PerElement(nn.Module):
    def __init__(self):
        super().__init__()
        self.phase = nn.Parameter(torch.zeros(8))

    def forward(self, channel):
        assert channel.batch_shape[1:] == (4,)
        return torch.exp(1j * (self.phase - channel.cascaded[:, :, 0, 0].mean(1).angle()))


def test_a_learner_trains_on_its_problem_and_remembers_it(tmp_path):
    scenario, surface = risnet.Scenario(2, 8, subcarriers=4), Surface(bits=2)
    learner = Learner(PerElement(), surface=surface, shared=1)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, logger=False, default_root_dir=tmp_path)
    trainer.fit(learner, data := ChannelData(scenario, batch_size=4, steps_per_epoch=2))
    assert learner.model.stages[0].phase.any()
    again = Learner.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, model=learner.model)
    assert (again.surface, again.shared) == (surface, (1,))
    channel = torch.cat([batch.true for batch in data.validation])
    row = risnet.compare({"mine": again.model}, channel, surface=surface, shared=1)[0]
    assert row["sum_rate"] == pytest.approx(float(trainer.callback_metrics["val/sum_rate"]), rel=1e-4)


def test_a_learner_warns_of_a_setting_for_each_subcarrier():
    trainer = lightning.Trainer(accelerator="cpu", max_steps=1, logger=False, enable_checkpointing=False)
    with pytest.warns(UserWarning, match="a setting for each subcarrier.*shared=1"):
        trainer.fit(Learner(risnet.LearnedInit(steps=2)), ChannelData(risnet.Scenario(2, 8, subcarriers=2), 2, 1))


def test_a_run_from_before_the_key_shared_resumes_as_it_was(command):
    run = command("train", "experiment=debug", "data.subcarriers=2", "shared=null")
    checkpoint = torch.load(path := run / "checkpoints" / "last.ckpt", weights_only=True)
    del checkpoint["risnet_run"]["config"]["shared"]
    torch.save(checkpoint, path)
    assert read_csv(command("train", f"resume={run}", "trainer.max_epochs=3") / "results.csv")[0]["scheme"] == "model"
