"""Name a device, wait for it, and move a model there for a while."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import nn

CPU = torch.device("cpu")


def device_named(name: object) -> torch.device:
    """The device of a config's key `device`, or a ValueError if this machine does not have it."""
    if not re.fullmatch(r"cpu|auto|cuda(:(0|[1-9]\d?))?", str(name)):
        raise ValueError(f"device must be cpu, cuda, auto, or one GPU such as cuda:1; got {name!r}")
    if name == "auto":
        return torch.device("cuda") if torch.cuda.is_available() else CPU
    return present(torch.device(str(name)))


def present(device: torch.device) -> torch.device:
    """The device, or a ValueError if it is a GPU that this machine does not have."""
    if device.type != "cuda":
        return device
    if not torch.cuda.is_available():
        cause = (
            "torch sees none" if torch.backends.cuda.is_built() else f"torch {torch.__version__} is built without CUDA"
        )
        raise ValueError(f"device={device} needs a GPU, but {cause}; use device=cpu")
    if (device.index or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(
            f"device={device} is not there: torch sees {count} GPU{'s' * (count != 1)}, counted from cuda:0"
        )
    return device


def wait_for(device: torch.device) -> None:
    """Return once the device has done all that this thread has given it."""
    if device.type == "cuda":
        torch.cuda.current_stream(device).synchronize()


@contextmanager
def moved(model: nn.Module, device: torch.device | None) -> Iterator[None]:
    """Keep the model's weights on the `device` for a block. None leaves them where they are."""
    first = next(chain(model.parameters(), model.buffers()), None)
    if device is None or first is None:
        yield
        return
    home = first.device
    try:
        model.to(device)
        yield
    finally:
        model.to(home)
