"""A training step is replayed with its backward pass, and learns what the plain one does."""

import copy

import lightning
import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision

import risnet
from risnet import DownlinkScenario, Scenario, Surface
from risnet.experiments.data import DrawnChannels
from risnet.experiments.schemes import build_pipeline
from risnet.training import ChannelData, Learner
from tests.helpers import config
from tests.runner.replaying import counting, plainly, replaying

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
PAIRS, DOWNLINK = Scenario(3, 20), DownlinkScenario(2, 3, 8)


def default_model(*overrides):
    return build_pipeline(config("train", "model.unrolled.steps=4", *overrides).model)


def ascent(objective="sum_rate", **settings):
    return risnet.UnrolledAscent(objective, steps=2, **settings)


CASES = {
    "the default model": (default_model, PAIRS, {}),
    "weights": (default_model, PAIRS, {"weights": [3, 1, 2]}),
    "an exact null": (lambda: default_model("model.unrolled.regularization=0"), PAIRS, {"objective": "nulling"}),
    "checkpoints": (lambda: default_model("model.unrolled.checkpoint_every=2"), PAIRS, {"objective": "min_rate"}),
    "a frozen stage": (lambda: risnet.Pipeline(risnet.pretrained("sum_rate"), ascent()), PAIRS, {}),
    "groups": (default_model, PAIRS, {"surface": Surface(groups=list(range(10)) * 2)}),
    "too few elements": (lambda: risnet.LearnedInit(3, subsets=2), Scenario(4, 12), {}),
    "a perceptron": (lambda: risnet.MLPInit(3, 20, width=8), PAIRS, {}),
    "a downlink": (lambda: risnet.UnrolledDownlink(3, learnable=True), DOWNLINK, {}),
    "bits": (ascent, PAIRS, {"surface": Surface(bits=2)}),
    "lossy elements": (ascent, DOWNLINK, {"surface": Surface(min_amplitude=0.3)}),
    "shared": (lambda: ascent("min_rate"), Scenario(2, 8, subcarriers=3), {"objective": "min_rate", "shared": 1}),
    "the least power": (lambda: ascent("min_power", rates=0.1), DOWNLINK, {"objective": "min_power", "rates": 0.1}),
}


def fitted(model, scenario, device, learner=Learner, oversampling=1, trainer=None, **settings):
    """The change of the weights after four batches, two at a time."""
    own = learner(copy.deepcopy(model), optimizer=torch.optim.SGD, scheduler=None, **settings)
    how = {"max_epochs": 1, "limit_val_batches": 0, "accumulate_grad_batches": 2, "precision": "64-true"} | QUIET
    data = ChannelData(DrawnChannels(scenario, 1, 1), 3, 4, oversampling=oversampling)
    lightning.Trainer(accelerator=device.type, devices=1, **how | (trainer or {})).fit(own, data)
    return torch.cat([(new - old).flatten() for new, old in zip(own.parameters(), model.parameters(), strict=True)])


def assert_learns_alike(model, *arguments, **settings):
    change = fitted(model, *arguments, **settings)
    with plainly():
        plain = fitted(model, *arguments, **settings)
    assert (change - plain).norm() < 1e-4 * plain.norm()


@pytest.mark.parametrize("name", CASES)
def test_our_models_learn_alike_through_a_replay(name, device, replays):
    build, scenario, settings = CASES[name]
    torch.manual_seed(0)
    assert_learns_alike(build(), scenario, device, **settings)
    assert (replays.refusals, replays.of["_loss_of"]) == ([], 4)


def test_weighted_batches_do_too(device, replays):
    assert_learns_alike(default_model(), PAIRS, device, oversampling=2)
    assert replays.of["_loss_of"] == 4


def fairness(channel, v):
    fairness.calls += 1
    return risnet.rates(channel, v).log().sum(-1)


class OwnLearner(Learner):
    def forward(self, channel, v=None):
        fairness.calls += 1
        return super().forward(channel, v)


@pytest.mark.parametrize(
    "settings", [{"objective": fairness}, {"objective": f"{__name__}.fairness"}, {"learner": OwnLearner}]
)
def test_a_users_code_runs_once_a_step(settings, device, replays):
    fairness.calls = 0
    fitted(default_model(), PAIRS, device, **settings)
    assert (fairness.calls, replays.of["_loss_of"]) == (4, 0)


def test_a_step_of_the_default_run_is_one_replay_and_no_wait():
    learner, channel = Learner(build_pipeline(config("train").model)), Scenario(8, 144).sample(16, 0)
    with replaying():
        learner._loss(learner.scheme(), channel, channel, None)
        with counting() as counts:
            learner._loss(learner.scheme(), channel, channel, None).backward()
    assert (counts["replays"], counts["waits"]) == (1, 0)
    assert counts["launches"] < 100 < 3000 < counts["replayed"]


def test_a_scaler_skips_the_steps_that_overflow(device, replays):
    """At first the scale is so high that the gradient is infinite."""
    scaler = torch.amp.GradScaler(device.type, init_scale=3e38, backoff_factor=1e-36)
    mixed = {"precision": None, "plugins": [MixedPrecision("16-mixed", device.type, scaler)]}
    change = fitted(default_model(), PAIRS, device, trainer=mixed, weights=[1e3] * 3, learning_rate=1e-6)
    assert scaler.get_scale() == pytest.approx(300)
    assert 0 < change.norm() < torch.inf


def test_all_that_is_reduced_over_the_ranks_is_on_the_learners_device(monkeypatch):
    """A GPU's backend for DDP cannot reduce a tensor of the CPU."""
    learner, logged = Learner(default_model()).to("meta"), []
    monkeypatch.setattr(learner, "log", lambda name, value, **how: logged.append(value))
    learner.on_validation_epoch_end()
    assert [value.device.type for value in logged] == ["meta"]


def test_training_channels_are_drawn_on_the_trainers_device(device, monkeypatch):
    class OnTheCpu(torch.Generator):
        def __new__(cls, place="cpu"):
            generators.append(place)
            return super().__new__(cls)

    generators = []
    if device.type == "cpu":
        monkeypatch.setattr(torch, "Generator", OnTheCpu)
    data = ChannelData(PAIRS, 2, 2)
    data.trainer = lightning.Trainer(accelerator="cpu", **QUIET)
    monkeypatch.setattr(type(data.trainer.strategy), "root_device", torch.device("cuda", 0))
    (first, second), (again, _) = data.train_dataloader(), data.train_dataloader()
    assert first.true.device.type == "cuda" or generators.count(torch.device("cuda", 0)) == 4
    assert torch.equal(first.true.tx, again.true.tx)
    assert not torch.equal(first.true.tx, second.true.tx)
