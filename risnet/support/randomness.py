"""Random numbers that leave torch's global generator alone, unless they are asked to use it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from risnet.support.checks import whole

Seed = torch.Generator | int | None


def as_generator(source: Seed) -> torch.Generator:
    """A seed gets a CPU generator of its own, so that the global random state is left alone. None is the global one."""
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
