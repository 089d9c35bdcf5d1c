"""Feed a source of channels to Lightning."""

from collections.abc import Iterator

import lightning
import torch

from risnet.checks import whole
from risnet.experiments.data import Batch, Source


class Epoch:
    """The training batches of one epoch on one rank.

    A batch derives from the seed, the rank, the epoch and its own number. So ranks see different channels,
    and a resumed run sees the same ones as an unbroken run.
    """

    def __init__(self, source: Source, batch_size: int, steps: int, key: tuple[int, int, int]) -> None:
        self.source, self.batch_size, self.steps, self.key = source, batch_size, steps, key

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        return (self.source.training(self.batch_size, (*self.key, step)) for step in range(self.steps))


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

    def train_dataloader(self) -> Epoch:
        assert self.trainer is not None
        key = (self.seed, self.trainer.global_rank, self.trainer.current_epoch)
        return Epoch(self.source, self.batch_size, self.steps_per_epoch, key)

    def val_dataloader(self) -> Validation:
        return self.validation

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        assert self.trainer is not None
        dtype = torch.complex128 if self.trainer.precision == "64-true" else torch.complex64
        return Batch(*(channel.to(dtype).to(device) for channel in batch))
