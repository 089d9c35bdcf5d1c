"""The least power at which every user of a downlink gets its rate."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from risnet.metrics import rates as rates_under, received_under
from risnet.objectives.objective import Objective
from risnet.runner.loop import block
from risnet.solution import Solution, Status
from risnet.support import combinations
from risnet.support.arrays import Array, as_tensor, per_user, require
from risnet.support.blocks import usually
from risnet.support.combinations import check_combination
from risnet.support.grouping import Grouping
from risnet.support.phasors import squared
from risnet.systems.downlink import DOWNLINK
from risnet.systems.least_power import OUT_OF_REACH, LeastPower
from risnet.systems.links import Links
from risnet.systems.rates import powers
from risnet.systems.system import System
from risnet.systems.uplink import max_min_precoder

MOST_RATE = 40.0  # bit/s/Hz
OVERDRAFT = 8.0  # the slope of the penalty on the log of a shared channel's power, far beyond its limit
BROKEN_LIMIT = 100.0  # taken from the score, so that no saving makes up for one
MISSED_DB = 30.0  # what training counts for rates that cannot be met, and again for each bit/s/Hz that they lack
SAFE, SOFTNESS = 0.995, 0.02  # the share of the limit at which that penalty begins, and how gently it does


class MinPower(Objective):
    """Minus the log of the power that gives each user its `rates`, in bit/s/Hz. Of shared channels it is their mean.

    A sample that needs more than the base station has is `INFEASIBLE`, and its precoder shows how much. Where no power
    would do, the precoder is that of the highest minimum rate at full power.
    """

    name, feature, metric = "min_power", combinations.LEAST_POWER, "power_dbm"
    meaning = "minus the power, in dBm"
    is_fair = sets_precoder = True

    def __init__(self, rates: Array | None = None) -> None:
        self.rates = rates

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MinPower) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> str:
        return "" if self.rates is None else str(as_tensor("rates", self.rates).tolist())

    @block
    def score(self, links: Links, point: Tensor) -> Tensor:
        if links.targets is None:
            raise ValueError("the objective min_power needs the users' rates; use risnet.minimize_power")
        negated = LeastPower(links.targets[..., :-1]).linearize(links.received(links.split(point)[0]), None)[0]
        value = self.smooth(links, negated, 1.0)[0]
        return value - BROKEN_LIMIT * (negated.sum(-1) < -1).any(-1) if links.shared else value

    def smooth(self, links: Links, rates: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        """In place of rates, the dual has minus each user's share of the base station's power.

        Each shared channel must stay under its own limit. So a penalty joins the mean power, which is steep beyond it.
        Below a temperature of 0.05, it gets steeper still.
        """
        assert links.targets is not None
        used = (-rates).sum(-1, keepdim=True).double().clamp_min(1e-30)
        watts = links.targets[..., -1:] / links.spread(links.mean(links.targets[..., -1:]))
        total = links.mean(watts * used)
        value, slopes = -total.log(), watts / links.spread(total * links.channels)
        if links.shared:
            steepness = OVERDRAFT * max(1, 0.05 / float(temperature))
            excess = (used / SAFE).log().clamp_min(0)
            overdraft = (excess.square().sum(-2) + SOFTNESS**2).sqrt()
            value = value - steepness * (overdraft - SOFTNESS)
            slopes = slopes + steepness * excess / (used * links.spread(overdraft))
        return value.squeeze(-1).to(rates.dtype), slopes.expand_as(rates).to(rates.dtype)

    def value(self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None) -> Tensor:
        return -(10 * groups.mean(squared(answer.precoder).sum((-2, -1))).clamp_min(1e-30).log10() + 30)

    def for_training(
        self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None, temperature: float
    ) -> Tensor:
        """Where no power would meet the rates, the precoder has only the base station's. That must not look cheap."""
        wanted = (1 + self.targets(channel)[..., :-1]).log2()
        shortfall = (wanted - rates_under(without_a_limit(channel), answer) - 0.01).clamp_min(0).sum(-1)
        penalty = groups.mean(MISSED_DB * (shortfall + (shortfall > 0)))
        return self.value(channel, answer, groups, weights) - penalty.to(answer.v.real)

    def targets(self, channel: System) -> Tensor:
        """`[..., K + 1]`: the SINRs to reach, and then the base station's power."""
        check_combination(self.feature, channel.model.name)
        if channel.model is not DOWNLINK:
            raise ValueError(f"the least power serves a Downlink only, but got {channel.model.name}")
        if self.rates is None:
            raise ValueError("the least power needs rates, in bit/s/Hz")
        rates, dims = per_user("rates", self.rates, channel.noise.shape, channel.device), len(channel.batch_shape)
        require(rates <= MOST_RATE, f"rates is over {MOST_RATE:g}", dims, advice="; it is in bit/s/Hz")
        require(channel.power > 0, "power, the most that the base station has, is zero", dims)
        return torch.cat([torch.exp2(rates) - 1, channel.power.unsqueeze(-1)], -1)

    def finished(self, solution: Solution, links: Links) -> Solution:
        assert links.targets is not None
        targets, dtype = links.targets[..., :-1], links.direct.dtype
        received = received_under(links.double(), links.spread_answer(solution).to(torch.complex128))
        # A margin of a few roundings keeps every rate met in the precision that the answer has.
        margin = 1 + 100 * torch.finfo(dtype).eps * (1 + targets).sqrt().clamp(max=100)
        precoder = LeastPower(targets * margin, exact=True).solve(received)[0]
        needed = squared(precoder).sum((-2, -1))
        signal, interference = powers(received @ precoder)
        hopeless = ~(signal >= 0.999 * targets * (interference + 1)).all(-1) | (needed > OUT_OF_REACH / 2)
        if not usually(~hopeless):
            precoder = precoder.index_put((hopeless,), max_min_precoder(received[hopeless]))
        short = (hopeless | (needed > 1)).view(len(links), -1).any(-1)
        return replace(
            solution, precoder=precoder.to(dtype), status=solution.status.masked_fill(short, Status.INFEASIBLE)
        )


def without_a_limit(link: System) -> System:
    """The downlink with power enough for any precoder. The least power may well be over the limit."""
    return link.with_levels(power=link.power.detach() * OUT_OF_REACH * link.users)
