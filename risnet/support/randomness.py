"""Random numbers that leave torch's global generator alone, unless they are asked to use it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from risnet.support.checks import whole

Seed = torch.Generator | int | None


def as_generator(source: Seed, device: torch.device | None = None) -> torch.Generator:
    """A seed gets a CPU generator of its own. None is the global one: that of the `device`, if it is a GPU."""
    if source is None and device is not None and device.type == "cuda":
        torch.cuda.init()
        return torch.cuda.default_generators[torch.cuda.current_device() if device.index is None else device.index]
    if source is None:
        return torch.default_generator
    return source if isinstance(source, torch.Generator) else torch.Generator().manual_seed(whole("seed", source))


def keyed(*key: int) -> torch.Generator:
    """A generator whose stream is independent of that of any other key."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))


def gaussian(shape: Sequence[int], rng: torch.Generator) -> Tensor:
    """Independent CN(0, 1) entries in double precision."""
    return torch.randn(tuple(shape), generator=rng, dtype=torch.complex128, device=rng.device)


def uniform(shape: Sequence[int], rng: torch.Generator) -> Tensor:
    """Independent entries in [0, 1) in double precision."""
    return torch.rand(tuple(shape), generator=rng, dtype=torch.float64, device=rng.device)
