"""The Lightning module in a trainer of one's own."""

import copy

import lightning
import torch
from torch.utils.data import DataLoader

import risnet
from risnet.training import ChannelData, Learner
from tests.helpers import draw

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def fairness(channel, v):
    return risnet.rates(channel, v).log().sum(-1)


class Spy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.phase, self.seen = torch.nn.Parameter(torch.zeros(24)), []

    def forward(self, channel):
        self.seen.append(channel)
        return (1j * self.phase).exp()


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
