"""Feed a source of channels to Lightning."""

from collections.abc import Iterator

import lightning
import torch

from risnet.checks import whole
from risnet.experiments.data import Batch, Source


class Epoch:
    """The training batches of the trainer's current epoch, from its current step on.

    A batch derives from the seed, the rank, the epoch and its own number. So ranks see different channels,
    and a resumed run sees the same ones as an unbroken run.
    """

    def __init__(self, data: "ChannelData") -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[Batch]:
        data, trainer = self.data, self.data.trainer  # a generator: this runs when the first batch is due
        rank, epoch = (trainer.global_rank, trainer.current_epoch) if trainer else (0, 0)
        first = trainer.fit_loop.epoch_loop.batch_progress.current.ready if trainer else 0
        for step in range(first, len(self)):
            yield data.source.training(data.batch_size, (data.seed, rank, epoch, step))


class Validation:
    """Batches in a wrapper, since Lightning would take a list for a list of loaders."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)


class ChannelData(lightning.LightningDataModule):
    """Fresh channels for training, and a fixed set for validation.

    Every rank validates on the whole set. It is small, and the metrics then equal those of one process.
    """

    def __init__(self, source: Source, batch_size: int, steps_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.source, self.seed = source, whole("seed", seed)
        self.batch_size = whole("batch_size", batch_size, 1)
        self.steps_per_epoch = whole("steps_per_epoch", steps_per_epoch, 1)
        self.validation = Validation(source.validation(self.batch_size))

    def mark(self) -> float:
        """A number that tells these channels from others."""
        return sum(float(batch.true.cascaded[..., 0].abs().double().sum()) for batch in self.validation)

    def train_dataloader(self) -> Epoch:
        return Epoch(self)

    def val_dataloader(self) -> Validation:
        return self.validation

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        assert self.trainer is not None
        dtype = torch.complex128 if self.trainer.precision == "64-true" else torch.complex64
        return Batch(*(channel.to(dtype).to(device) for channel in batch))
