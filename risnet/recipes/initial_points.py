"""The stages that give a recipe its initial points, on any system."""

import copy
from functools import cache

import torch

from risnet.learned.downlink import UnrolledDownlink
from risnet.learned.storage import WEIGHTS, load_model
from risnet.objectives.objective import Objective
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.composition.on_surface import OnCircle
from risnet.solvers.composition.selection import Multistart
from risnet.solvers.core.stage import Stage
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.support.modes import traced
from risnet.systems.amplified import AmplifiedLinks
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links
from risnet.systems.model import PAIRS

MOST_SHARED = 16  # channels; with more, the classical steps on their mean or on a few of them cost far less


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


def has_a_guess(links: Links, objective: Objective) -> bool:
    """Whether these are the rates of single channels on plain elements, which the tuned recipes' first steps serve."""
    return links.geometry.is_plain and links.is_linear and not links.special_case and not objective.sets_precoder


def has_a_general_model(links: Links) -> bool:
    """Whether these are pairs on which `released("general_...")` beats the classical first steps at equal time."""
    ties = isinstance(links, AmplifiedLinks) and not links.shared  # all methods end at the same optimum there
    return links.are_interfering_pairs and links.channels <= MOST_SHARED and links.geometry.states is None and not ties


def first_guess(links: Links, objective: Objective) -> Stage:
    """The quickest way to a good initial point. A new system needs no entry here, but may be faster with one."""
    if links.model is PAIRS:
        return OnCircle(released(objective.name, links))
    if links.model is DOWNLINK:
        return OnCircle(UnrolledDownlink(steps=12, scouting=4, objective=objective.name))
    return SmoothedMaxMin(40) if objective.is_fair else GaussNewtonAscent(30, continuation=15)


def second_guess(links: Links, objective: Objective) -> Stage:
    """A slower way, which often leads to another local optimum."""
    if links.model is PAIRS:  # the centre of a lossy element's circle acts as strong direct links, hence so many steps
        return OnCircle(SignalSeekingAP(steps=100, first_push=2, last_push=0.1))
    if links.model is DOWNLINK:
        return OnCircle(UnrolledDownlink(steps=32, scouting=16, objective=objective.name))
    return Multistart(first_guess(links, objective), starts=4, objective=objective)
