"""The least power at which every user of a downlink gets its rate."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from risnet.metrics import Answer
from risnet.solvers.downlink.best_precoder import heard_under
from risnet.solvers.downlink.precoders import max_min_precoder
from risnet.solvers.solution import Solution, Status
from risnet.solvers.stage import Composite, Stage
from risnet.support import combinations
from risnet.support.arrays import Array, as_tensor, per_user, require
from risnet.support.combinations import check_combination
from risnet.support.phasors import squared
from risnet.systems.downlink import DOWNLINK
from risnet.systems.least_power import OUT_OF_REACH, LeastPower
from risnet.systems.links import Links
from risnet.systems.rates import powers
from risnet.systems.system import System, check_channel

MOST_RATE = 40.0  # bit/s/Hz


class AtLeastPower(Composite):
    """Run `stage` for v, and then give each user its rate with the precoder of the least power.

    A sample that needs more than the base station has is `INFEASIBLE`, and its precoder shows how much. Where no power
    would do, the precoder is that of the highest minimum rate at full power.
    """

    native = False  # it hands the rates on with the channel

    def __init__(self, stage: Stage, rates: Array) -> None:
        super().__init__()
        self.stage, self.rates = stage, rates

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"rates": None if self.rates is None else as_tensor("rates", self.rates).tolist()}

    @torch.no_grad()
    def forward(
        self,
        channel: System,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        targets = self._targets(channel)
        found: Solution = self.stage(channel._replace(targets=targets), v, history=history, progress=progress)
        received = heard_under(channel.to(torch.complex128), found)
        # A margin of a few roundings keeps every rate met in the precision that the answer has.
        margin = 1 + 100 * torch.finfo(channel.dtype).eps * (1 + targets).sqrt().clamp(max=100)
        precoder = LeastPower(targets * margin).solve(received, rounds=200, tolerance=1e-7)[0]
        needed = squared(precoder).sum((-2, -1))
        signal, interference = powers(received @ precoder)
        if (hopeless := ~(signal >= 0.999 * targets * (interference + 1)).all(-1) | (needed > OUT_OF_REACH / 2)).any():
            precoder[hopeless] = max_min_precoder(received[hopeless])
        short = (hopeless | (needed > 1)).long().sum_to_size(found.batch_shape) > 0
        precoder = (precoder * channel.power.sqrt()[..., None, None]).to(channel.dtype)
        return replace(found, precoder=precoder, status=found.status.masked_fill(short, Status.INFEASIBLE))

    def _targets(self, channel: System) -> Tensor:
        check_channel(channel)
        check_combination(combinations.LEAST_POWER, channel.model.name)
        if channel.model is not DOWNLINK:
            raise ValueError(f"the least power serves a Downlink only, but got {channel.model.name}")
        if self.rates is None:
            raise ValueError("the least power needs rates, in bit/s/Hz")
        rates, dims = per_user("rates", self.rates, channel.noise.shape, channel.device), len(channel.batch_shape)
        require(rates <= MOST_RATE, f"rates is over {MOST_RATE:g}", dims, advice="; it is in bit/s/Hz")
        require(channel.power > 0, "power, the most that the base station has, is zero", dims)
        return torch.exp2(rates) - 1

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        raise ValueError("a solver for the least power cannot run inside another stage, unless that is a Pipeline")
