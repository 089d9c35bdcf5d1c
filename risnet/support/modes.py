"""Torch's modes: tracing, autocast, and the devices that cannot work."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch

from risnet.support.internals import inside_vmap
from risnet.support.precision import exact_products
from risnet.support.threads import one_thread


def traced() -> bool:
    """Whether `torch.export`, `torch.compile` or `torch.vmap` is running, so that no branch may depend on a value."""
    return torch.compiler.is_compiling() or inside_vmap()


@contextmanager
def numerics(device: torch.device) -> Iterator[None]:
    """How risnet's arithmetic runs: in its input's precision, whatever autocast and TF32 allow, on one thread."""
    cast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with one_thread(), exact_products(), torch.autocast(device.type, enabled=False) if cast else nullcontext():
        yield


def check_device(device: torch.device) -> None:
    """Refuse a device that cannot hold a channel."""
    if device.type == "mps":
        raise ValueError("Apple's MPS has no double precision, which risnet needs; keep the channel on the CPU")


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Evaluation mode for a block. Afterwards each part is in the mode that it was in."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, training in modes.items():
            module.training = training
