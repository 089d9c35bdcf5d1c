"""Feed a source of channels to Lightning."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import lightning
import torch

from risnet.experiments.data import Batch, ChannelSource, DrawnChannels, HeldChannels
from risnet.scenarios.distribution import Distribution
from risnet.support.checks import whole
from risnet.support.errors import warn
from risnet.support.randomness import keyed
from risnet.systems.system import System
from risnet.training.oversampling import WeightedBatch, favour_the_strong


class Epoch:
    """The training batches of the trainer's current epoch, from its current step on.

    A batch derives from the seed, the rank, the epoch and its own number. So ranks see different channels,
    and a resumed run sees the same ones as an unbroken run.
    """

    def __init__(self, data: "ChannelData") -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[Batch | WeightedBatch]:
        data, trainer = self.data, self.data.trainer  # a generator: this runs when the first batch is due
        rank, epoch = (trainer.global_rank, trainer.current_epoch) if trainer else (0, 0)
        source = data.source
        if trainer and isinstance(source, DrawnChannels):  # drawing on a CPU takes longer than a GPU's step
            source = source.on(trainer.strategy.root_device)
        for step in range(_batches_done(trainer) if trainer else 0, len(self)):
            key = data.seed, rank, epoch, step
            batch = source.training(data.oversampling * data.batch_size, key)
            yield batch if data.oversampling == 1 else favour_the_strong(batch, data.batch_size, keyed(*key))


def _batches_done(trainer: lightning.Trainer) -> int:
    """How far a resumed epoch had come. Lightning keeps that in its loops only, whose layout it does not promise."""
    try:
        return trainer.fit_loop.epoch_loop.batch_progress.current.ready
    except AttributeError:
        if trainer.ckpt_path:
            warn("this version of Lightning does not say where the run stopped, so the epoch's channels start again")
        return 0


class Validation:
    """Batches in a wrapper, since Lightning would take a list for a list of loaders."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)

    def joined(self) -> list[Batch]:
        """As few batches as their sizes allow, since the classical solvers are far faster on large ones."""
        alike = groupby(self.batches, key=lambda batch: (batch.true.users, batch.true.senders, batch.true.elements))
        cat: Any = torch.cat
        return [Batch(*map(cat, zip(*group, strict=True))) for _, group in alike]


class ChannelData(lightning.LightningDataModule):
    """Fresh batches for training, and fixed sets for validation and testing.

    Every rank validates on the whole set. It is small, and the metrics then equal those of one process.

    Args:
        source: a `Scenario` to draw from, or a `Channel` to split 70 : 15 : 15.
        batch_size: channels a step, on each rank.
        steps_per_epoch: steps between validations.
        seed: of the training batches.
        oversampling: above 1, each batch is picked from so many times more channels, in favour of the strong ones.
            Weights keep the objective's mean the same. That speeds up the objective "received_power".
    """

    def __init__(
        self,
        source: ChannelSource | Distribution[Any] | System,
        batch_size: int = 16,
        steps_per_epoch: int = 50,
        seed: int = 0,
        oversampling: int = 1,
    ) -> None:
        super().__init__()
        if isinstance(source, Distribution):
            source = DrawnChannels(source)
        self.source: ChannelSource = HeldChannels(source) if isinstance(source, System) else source
        self.seed = whole("seed", seed)
        self.batch_size = whole("batch_size", batch_size, 1)
        self.steps_per_epoch = whole("steps_per_epoch", steps_per_epoch, 1)
        self.oversampling = whole("oversampling", oversampling, 1)
        self.validation = Validation(self.source.validation(self.batch_size))

    def mark(self) -> float:
        """A number that tells these channels from others."""
        return sum(float(batch.true.cascaded[..., 0].abs().double().sum()) for batch in self.validation)

    def train_dataloader(self) -> Epoch:
        return Epoch(self)

    def val_dataloader(self) -> Validation:
        return self.validation

    def test_dataloader(self) -> Validation:
        return Validation([self.source.test()])

    predict_dataloader = test_dataloader
