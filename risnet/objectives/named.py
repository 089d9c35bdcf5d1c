"""The list of objectives, by the names that users give them."""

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


def objective_named(name: str, rates: Array | None = None) -> Objective:
    """One of ours, with the `rates` that the least power must reach."""
    objective = OBJECTIVES[one_of("objective", name, OBJECTIVES)]
    if rates is not None and not objective.sets_precoder:
        raise ValueError(f"rates go with the objective min_power, not {name}")
    return objective if rates is None else MinPower(rates)


def check_rates(name: str, rates: Array | None) -> None:
    """Refuse the least power without its rates, and rates without it."""
    if OBJECTIVES[one_of("objective", name, OBJECTIVES)].sets_precoder != (rates is not None):
        raise ValueError("the objective min_power needs rates, in bit/s/Hz, and no other objective takes them")


def as_objective(objective: AnyObjective) -> Objective:
    """An objective, from itself, its name, or a function of a channel and v."""
    if isinstance(objective, Objective):
        return objective
    return OwnObjective(objective) if callable(objective) else OBJECTIVES[one_of("objective", objective, OBJECTIVES)]


def score(objective: AnyObjective, links: Links, v: Tensor) -> Tensor:
    """`[B]`: how good v, or any point of the `links`, is. Higher is better.

    The objective is "sum_rate", "min_rate", "nulling", or a function of a channel and v.
    """
    return as_objective(objective).score(links, v)
