"""What every distribution of channels offers."""

import sys
import warnings
from collections.abc import Iterator
from typing import Generic

import torch
from torch.utils.data import IterableDataset

from risnet.support.checks import whole
from risnet.support.devices import present
from risnet.support.limits import check_bytes
from risnet.support.randomness import Seed, as_generator, keyed
from risnet.support.threads import one_thread
from risnet.systems.system import AnySystem


class _NotGiven(int):
    """A seed of 0 that the caller did not choose."""


NO_SEED = _NotGiven(0)
_last_unseeded: dict[tuple[str, int], tuple[str, int]] = {}  # by the caller's file and line


class Distribution(Generic[AnySystem]):
    """A random source of channels. Subclasses supply `draw` and `entries`."""

    @property
    def entries(self) -> int:
        """The complex numbers in one sample."""
        raise NotImplementedError

    def draw(self, samples: int, rng: torch.Generator, dtype: torch.dtype, direct_rng: torch.Generator) -> AnySystem:
        """`sample`, with its arguments checked. The direct links come from `direct_rng`, after all else."""
        raise NotImplementedError

    def sample(
        self,
        samples: int,
        generator: Seed = NO_SEED,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> AnySystem:
        """Draw channels in double precision, so that one seed gives the same ones in either dtype.

        Args:
            samples: how many.
            generator: a `torch.Generator`, on whose device they are drawn; a seed, which draws on the CPU, and so gives
                the same channels for any `device`; or None for torch's global generator of the `device`. Left out, it
                is the seed 0, and a call that repeats an earlier one gets a warning.
            dtype: complex64 or complex128.
            device: where the channels go. By default they stay where they were drawn.
        """
        target = None if device is None else present(torch.device(device))
        dtype = dtype.to_complex()
        check_bytes(f"a batch of {samples} samples", whole("samples", samples) * self.entries * dtype.itemsize)
        if generator is NO_SEED:
            self._warn_of_repeats(samples)
        with one_thread():
            rng = as_generator(generator, target)
            channel = self.draw(samples, rng, dtype, rng)
        return channel if target is None else channel.to(target)

    def dataset(
        self, batch_size: int | None = None, dtype: torch.dtype = torch.complex64
    ) -> IterableDataset[AnySystem]:
        """An endless dataset of single channels, or of batches for a `DataLoader` with `batch_size=None`.

        Every pass, worker and rank gets channels of its own. `torch.manual_seed` makes them repeatable.
        """
        return _Endless(self, None if batch_size is None else whole("batch_size", batch_size, 1), dtype)

    def _warn_of_repeats(self, samples: int) -> None:
        caller, drawn = sys._getframe(2), vars(self).setdefault("_unseeded_sizes", set())
        place, call = (caller.f_code.co_filename, caller.f_lineno), (repr(self), samples)
        if samples in drawn or _last_unseeded.get(place) == call:
            warnings.warn(
                "sample() gives the same channels on every call; pass generator=None for new ones, or a seed",
                stacklevel=3,
            )
        drawn.add(samples)
        _last_unseeded[place] = call


class _Endless(IterableDataset[AnySystem]):
    def __init__(self, distribution: Distribution[AnySystem], batch_size: int | None, dtype: torch.dtype) -> None:
        self.distribution, self.batch_size, self.dtype = distribution, batch_size, dtype

    def __iter__(self) -> Iterator[AnySystem]:
        rank = (
            torch.distributed.get_rank()
            if torch.distributed.is_available() and torch.distributed.is_initialized()
            else 0
        )
        rng = keyed(int(torch.randint(2**62, (), device="cpu")), rank)  # each worker's global generator differs
        while True:
            batch = self.distribution.sample(self.batch_size or 16, rng, self.dtype)
            yield from [batch] if self.batch_size else batch
