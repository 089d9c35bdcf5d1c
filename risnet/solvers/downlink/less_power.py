"""Solve for an objective of the user's own, which may be higher if the base station sends with less than its power."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from risnet.metrics import Answer
from risnet.objectives.own import OwnObjectiveOn
from risnet.problem import Problem
from risnet.solution import Solution
from risnet.support.errors import warn
from risnet.support.phasors import squared
from risnet.systems.system import System

LEVELS_DB = (0, -0.25, -1, *range(-3, -61, -3))  # below the full power, at which an answer is tried first
ZOOMS_DB = (0.75, 0.15)  # the steps of the finer tries, of which there are four on either side of the best
ROUNDS = 3  # of a new level, and a new solve at it
LEAST_GAIN = 1e-4  # a share of the objective; a new level must promise it

Solve = Callable[[Problem, System, Answer | None], Solution]


def solve_own(
    solve: Solve, problem: Problem, channel: System, start: Answer | None, full_power: bool | None, data: object = None
) -> Solution:
    """Call `solve`, which sends at full power, with the problem's objective tied to this channel and its `data`.

    Unless `full_power` holds, a downlink's answer is then tried at lower levels. Where one is better, the solve is
    repeated there; or with None, there is a warning. The level is a constant for autograd.
    """
    wants_gradient, groups = torch.is_grad_enabled(), problem.grouping(channel)
    with torch.inference_mode(False), torch.set_grad_enabled(wants_gradient):
        channel = channel.to(copy=True)  # fit for autograd, whatever it was
        start = start._map(Tensor.clone) if isinstance(start, Solution) else start
        own = OwnObjectiveOn(problem.objective.function, channel, groups, data)  # type: ignore[attr-defined]

        def value(answer: Solution) -> Tensor:
            return groups.from_settings(own.value(channel, answer.detach(), groups, None).detach())

        def solved_at(share: Tensor) -> Solution:
            weaker = channel.with_levels(power=channel.power * share)
            return solve(replace(problem, objective=own.at_power_of(weaker)), weaker, start)

        found = solve(replace(problem, objective=own), channel, start)
        if full_power or not channel.model.has_a_dual or not groups.samples:  # pairs control their power anyway
            return found
        share = torch.ones(groups.settings, dtype=torch.float64, device=channel.device)
        if full_power is not None and isinstance(start, Solution) and start.precoder is not None:
            used = squared(start.precoder.detach()).sum((-2, -1)) / channel.power.detach()
            own_share = groups.from_settings(groups.mean(used.expand(groups.shape))).clamp(1e-12, 1)
            found, share = _better(value, solved_at(own_share), own_share, found, share)
        for _ in range(ROUNDS):
            wanted = _best_share(value, found, share)
            if (wanted == share).all():
                break
            if full_power is None:
                warn("the objective would be higher with less power; full_power=False allows that, True keeps it full")
                break
            scaled = _scaled(found, wanted / share) if found.amplifier_noise is None else found
            found, share = _better(value, solved_at(wanted), wanted, scaled, share if scaled is found else wanted)
        return found


def _best_share(value: Callable[[Solution], Tensor], answer: Solution, share: Tensor) -> Tensor:
    """Of the full power, for an answer that uses that `share`. It stays where another would gain next to nothing."""
    now = value(answer)
    best, highest = share, now + LEAST_GAIN * now.abs()

    def try_each(shares: list[Tensor]) -> None:
        nonlocal best, highest
        for other in shares:
            there = value(_scaled(answer, other / share))
            best, highest = torch.where(there > highest, other, best), torch.fmax(there, highest)

    try_each([torch.full_like(share, 10 ** (level / 10)) for level in LEVELS_DB])
    for step in ZOOMS_DB if (best < 1).any() else ():
        try_each([(best * 10 ** (step * count / 10)).clamp(max=1) for count in range(-4, 5) if count])
    return best


def _scaled(answer: Solution, factor: Tensor) -> Solution:
    assert answer.precoder is not None
    return replace(answer, precoder=answer.precoder * factor.sqrt().to(answer.v.real)[..., None, None])


def _better(
    value: Callable[[Solution], Tensor], new: Solution, new_share: Tensor, old: Solution, old_share: Tensor
) -> tuple[Solution, Tensor]:
    is_better = value(new) > value(old)
    return new.where(is_better, old), torch.where(is_better, new_share, old_share)
