"""Which device a command runs on."""

import os
from collections.abc import Collection
from functools import cache

import torch
from omegaconf import DictConfig

from risnet.support import devices

IMPLIED = {"cpu": "cpu", "gpu": "cuda", "cuda": "cuda", "auto": "auto"}  # the device, by Lightning's accelerator


def chosen_device(cfg: DictConfig, workers: int = 1) -> torch.device:
    """That of the key `device`."""
    device = devices.device_named(name := cfg.get("device", "cpu"))
    if device.type == "cuda" and workers > 1:
        raise ValueError(
            f"workers={cfg.workers} does not combine with device={name}, since workers are processes on the CPU's "
            "cores; give one of them"
        )
    if device.type == "cpu" and os.environ.get("LOCAL_RANK", "0") == "0" and torch.cuda.is_available():
        _mention_the_gpu()
    return device


@cache  # so that a sweep says it once
def _mention_the_gpu() -> None:
    print("This run is on the CPU. There is a GPU, which device=cuda would use.")


def place_the_trainer(cfg: DictConfig, typed: Collection[str]) -> None:
    """Make `trainer.accelerator` and `trainer.devices` agree with `device`.

    Either key may ask for a GPU. One that is among the `typed` keys overrules the other, as a resumed run needs.
    """
    named, implied = str(cfg.get("device", "cpu")), IMPLIED.get(str(cfg.trainer.get("accelerator", "auto")))
    if implied is None:  # Lightning knows of more accelerators
        return
    says_device, says_accelerator = "device" in typed, "trainer.accelerator" in typed
    if {named.partition(":")[0], implied} == {"cpu", "cuda"} and says_device and says_accelerator:
        raise ValueError(f"device={named} contradicts trainer.accelerator={cfg.trainer.accelerator}; give one of them")
    if not says_device and (named == "cpu" or (says_accelerator and implied == "cpu")):
        named = implied
    device = chosen_device(DictConfig({"device": named}))
    cfg.trainer.accelerator = device.type
    if device.index is not None:
        if cfg.trainer.get("devices", 1) not in (1, "auto", [device.index]):
            raise ValueError(f"device={named} is one GPU, but trainer.devices={cfg.trainer.devices}; use device=cuda")
        cfg.trainer.devices = [device.index]
