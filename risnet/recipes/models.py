"""The released models, as the recipes use them."""

import copy
from functools import cache

import torch

from risnet.learned.storage import WEIGHTS, load_model
from risnet.solvers.core.stage import Stage
from risnet.support.modes import traced
from risnet.systems.links import Links


def released(name: str, links: Links) -> Stage:
    """A pretrained model, with its weights on the device of the `links` and in their precision."""
    return load_released(name) if traced() else _converted(name, links.direct.device, links.weights.dtype)


@cache
def load_released(name: str) -> Stage:
    """The one copy that all calls share."""
    return load_model(WEIGHTS / f"{name}.pt")


@cache
def _converted(name: str, device: torch.device, dtype: torch.dtype) -> Stage:
    with torch.inference_mode(False):
        return copy.deepcopy(load_released(name)).to(device, dtype)
