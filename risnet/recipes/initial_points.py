"""The stages that give a recipe its initial points, on any system."""

import copy
from functools import cache

import torch

from risnet.learned.downlink import UnrolledDownlink
from risnet.learned.storage import WEIGHTS, load_model
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.solvers.on_surface import OnCircle
from risnet.solvers.selection import Multistart
from risnet.solvers.stage import Stage
from risnet.support.modes import traced
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links
from risnet.systems.model import PAIRS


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


def first_guess(links: Links, objective: str) -> Stage:
    """The quickest way to a good initial point. A new system needs no entry here, but may be faster with one."""
    if links.model is PAIRS:
        return OnCircle(released(objective, links))
    if links.model is DOWNLINK:
        return OnCircle(UnrolledDownlink(steps=12, scouting=4, objective=objective))
    return GaussNewtonAscent(30, continuation=15) if objective == "sum_rate" else SmoothedMaxMin(40)


def second_guess(links: Links, objective: str) -> Stage:
    """A slower way, which often leads to another local optimum."""
    if links.model is PAIRS:  # the centre of a lossy element's circle acts as strong direct links, hence so many steps
        return OnCircle(SignalSeekingAP(steps=100, first_push=2, last_push=0.1))
    if links.model is DOWNLINK:
        return OnCircle(UnrolledDownlink(steps=32, scouting=16, objective=objective))
    return Multistart(first_guess(links, objective), starts=4, objective=objective)
