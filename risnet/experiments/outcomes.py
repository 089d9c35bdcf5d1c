"""What a scheme has achieved on each independent sample, and the row of a table that sums it up."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from risnet.experiments.intervals import fraction_interval, mean_interval
from risnet.metrics import NULLED_DB
from risnet.solution import Solution
from risnet.solvers.convex.semidefinite_relaxation import BoundedSolution


@dataclass(frozen=True)
class Outcome:
    """A scheme's figures on B independent samples, scored on the true channels.

    A sample's subcarriers, draws and other shared channels are not independent, so the figures are over them.
    """

    solution: Solution  # [B]: that of each sample's middle channel
    whole: Solution  # in the batch's own shape
    rates: Tensor  # [B, K]
    weights: Tensor  # [B, K]
    sum_rate: Tensor  # [B], weighted
    max_isr_db: Tensor  # [B]
    seconds: float
    aimed_at_null: bool
    frames: int | None = None  # of pilots, if that is all that the scheme saw
    power_dbm: Tensor | None = None  # [B], for a scheme that seeks the least power
    times: int = 1  # of a sample, each of which may have its own setting
    met: Tensor | None = None  # [B], for the least power: the share of the rates that the users really get
    hardware: str | None = None  # in words; None if it uses no surface
    objective: Tensor | None = None  # [B], if one was stated
    may_null: bool = True  # False for a system on which a null means nothing
    stands_on: str | None = None  # in words, if it looks classical but begins with risnet's solver

    @property
    def min_rate(self) -> Tensor:
        return self.rates.amin(-1)

    @property
    def nulled(self) -> Tensor:
        return self.max_isr_db < NULLED_DB

    @property
    def has_many_settings(self) -> bool:
        """Whether a sample's channels have settings of their own. With no surface, v is zero for all."""
        return self.whole.batch_shape.numel() > len(self.solution) * self.times and bool(self.whole.v.any())

    def summary(self) -> dict[str, Any]:
        """A row of `results.csv`, less the scheme's name."""
        optional: dict[str, Any] = {} if self.frames is None else {"frames": self.frames}
        if self.solution.predicted is not None and not self.solution.predicted.isnan().all():
            optional["predicted"] = float(self.solution.predicted.nanmean())
        if self.rates.shape[-1] == 1 and (self.rates > 0).all():
            optional |= mean_interval("snr_db", 10 * (self.rates.double() * math.log(2)).expm1().log10())
        if self.rates.shape[-1] == 1 and self.rates.any():
            optional["mean_power_db"] = float(10 * (self.rates.double() * math.log(2)).expm1().mean().log10())
        if self.power_dbm is not None and self.met is not None:
            optional |= mean_interval("power_dbm", self.power_dbm)
            optional |= fraction_interval("feasible_fraction", self.met == 1)
            optional["met_fraction"] = float(self.met.mean())
        if isinstance(self.solution, BoundedSolution):
            optional = {"min_rate_bound": float(self.solution.upper_bound.mean())} | optional
        if self.stands_on is not None:
            optional["stands_on"] = self.stands_on
        return {
            **({} if self.objective is None else mean_interval("objective", self.objective)),
            **mean_interval("sum_rate", self.sum_rate),
            **mean_interval("min_rate", self.min_rate),
            **fraction_interval("nulled_fraction", self.nulled),
            "iterations": float(self.solution.iterations.double().mean()),
            "ms_per_channel": 1e3 * self.seconds / len(self.rates),
            "samples": len(self.rates),
            **optional,
            "nulls_count": self.may_null and (self.aimed_at_null or bool(self.nulled.any())),
        }

    def differences(self, other: "Outcome") -> dict[str, float]:
        """This scheme's rates minus the other's, channel by channel. Pairing takes the channels' own spread out."""
        columns: dict[str, float] = {}
        for name in ("objective", "power_dbm", "sum_rate", "min_rate"):
            if (own := getattr(self, name)) is not None and (theirs := getattr(other, name)) is not None:
                columns |= mean_interval(f"{name}_difference", own - theirs)
        return columns
