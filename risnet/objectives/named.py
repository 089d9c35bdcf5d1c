"""The list of objectives, by the names that users give them."""

import importlib

from torch import Tensor

from risnet.objectives.least_power import MinPower
from risnet.objectives.objective import Objective
from risnet.objectives.own import ObjectiveFunction, OwnObjective
from risnet.objectives.rates import MIN_RATE, NULLING, SUM_RATE
from risnet.support.arrays import Array
from risnet.support.checks import one_of
from risnet.systems.links import Links

OBJECTIVES: dict[str, Objective] = {x.name: x for x in (SUM_RATE, MIN_RATE, NULLING, MinPower())}
RATES = (SUM_RATE.name, MIN_RATE.name)

AnyObjective = Objective | ObjectiveFunction | str


def as_objective(objective: AnyObjective, rates: Array | None = None) -> Objective:
    """From itself, a name, a function of a channel and v, or its dotted path. `rates` go with the least power."""
    if isinstance(objective, str) and "." in objective:
        objective = _imported(objective)
    if not isinstance(objective, Objective):
        objective = (
            OwnObjective(objective) if callable(objective) else OBJECTIVES[one_of("objective", objective, OBJECTIVES)]
        )
    if rates is not None and not objective.sets_precoder:
        raise ValueError(f"rates go with the objective min_power, not {objective.name}")
    return objective if rates is None else MinPower(rates)


def _imported(path: str) -> ObjectiveFunction:
    module, _, name = path.rpartition(".")
    try:
        function: ObjectiveFunction | None = getattr(importlib.import_module(module), name, None)
    except ModuleNotFoundError as error:
        raise ValueError(f"objective={path}: {error}; a command also looks in its --config-dir") from error
    if not callable(function):
        raise ValueError(f"objective={path} names no function")
    return function


def check_rates(objective: AnyObjective, rates: Array | None) -> None:
    """Refuse the least power without its rates, and rates without it."""
    if as_objective(objective).sets_precoder != (rates is not None):
        raise ValueError("the objective min_power needs rates, in bit/s/Hz, and no other objective takes them")


def score(objective: AnyObjective, links: Links, v: Tensor) -> Tensor:
    """`[B]`: how good v, or any point of the `links`, is. Higher is better.

    The objective is "sum_rate", "min_rate", "nulling", or a function of a channel and v.
    """
    return as_objective(objective).score(links, v)
