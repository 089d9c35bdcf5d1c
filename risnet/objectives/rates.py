"""The sum rate, the minimum rate and nulling. Over shared channels, a user's rate is its mean."""

from typing import Any

from torch import Tensor

from risnet.metrics import max_isr_db, rates, scaled_gains
from risnet.objectives.objective import Objective
from risnet.support import combinations
from risnet.support.combinations import check_combination
from risnet.support.grouping import Grouping
from risnet.systems.links import Links
from risnet.systems.model import PAIRS
from risnet.systems.rates import max_isr_db_of, powers, rates_of
from risnet.systems.system import System

TIE_BREAK = 1e-3  # the weight of each log rate, beside the soft minimum's 1


class SumRate(Objective):
    """The sum of the rates, each times its weight."""

    name, uses_weights = "sum_rate", True
    meaning = "the mean rate of a user, in bit/s/Hz"

    def score(self, links: Links, point: Tensor) -> Tensor:
        return links.mean(links.weights * links.rates(point)).sum(-1)

    def of_gains(self, gains: Tensor, weights: Tensor) -> Tensor:
        return (weights * rates_of(gains)).sum(-1)

    def smooth(self, links: Links, rates: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        total = links.mean(links.weights * rates).sum(-1, keepdim=True).clamp_min(1e-30)
        return total.log().squeeze(-1), links.weights / links.spread(total * links.channels)

    def value(self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None) -> Tensor:
        each = rates(channel, answer)
        return groups.mean(each if weights is None else each * weights.to(each)).sum(-1)

    def for_training(
        self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None, temperature: float
    ) -> Tensor:
        return self.value(channel, answer, groups, weights) / channel.users


class MinRate(Objective):
    """The rate of the worst user."""

    name = metric = "min_rate"
    meaning = "a soft minimum of the rates, in bit/s/Hz"
    is_fair, temperatures = True, (0.03, 0.005, 0.001)

    def score(self, links: Links, point: Tensor) -> Tensor:
        return links.mean(links.rates(point)).amin(-1)

    def of_gains(self, gains: Tensor, weights: Tensor) -> Tensor:
        return rates_of(gains).amin(-1)

    def smooth(self, links: Links, rates: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        """A soft minimum of the rates' logs, which at a high temperature is their mean."""
        each = links.mean(rates).clamp_min(1e-30)
        shortfall = each.log() / -temperature
        shares = shortfall.softmax(-1).clamp_min(1e-12) / (each * links.channels)  # denormal numbers are slow
        value = -temperature * shortfall.logsumexp(-1, keepdim=True)
        return value.squeeze(-1), links.spread(shares).expand_as(rates)

    def with_distinct_maxima(self) -> Objective:
        return _MinRateWithTieBreak()

    def value(self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None) -> Tensor:
        return groups.mean(rates(channel, answer)).amin(-1)

    def for_training(
        self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None, temperature: float
    ) -> Tensor:
        return -temperature * (groups.mean(rates(channel, answer)) / -temperature).logsumexp(-1)


class _MinRateWithTieBreak(MinRate):
    """The minimum leaves the rate of a user who is above it open. A trace of the mean log rate settles that."""

    def smooth(self, links: Links, rates: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        value, shares = super().smooth(links, rates, temperature)
        each = links.mean(rates).clamp_min(1e-30)
        return value + TIE_BREAK * each.log().sum(-1), shares + links.spread(TIE_BREAK / (each * links.channels))


class Nulling(Objective):
    """Minus the interference-to-signal ratio in dB, of the worst user on the worst channel."""

    name, feature, aims_at_null = "nulling", combinations.NULLING, True
    is_smooth = False
    meaning = "signal strength less leakage, in bit/s/Hz a pair"

    def check_system(self, links: Links) -> None:
        check_combination(self.feature, links.model.name)
        if links.model is not PAIRS:
            raise ValueError(f"nulling serves pairs only, but got {links.model.name}; maximize a rate instead")

    def score(self, links: Links, point: Tensor) -> Tensor:
        return -links.max_isr_db(point)

    def of_gains(self, gains: Tensor, weights: Tensor) -> Tensor:
        return -max_isr_db_of(gains)

    def value(self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None) -> Tensor:
        return -groups.grouped(max_isr_db(channel, answer)).amax(1)

    def for_training(
        self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None, temperature: float
    ) -> Tensor:
        """Strong signals, and interference down to -60 dB, however far below the noise that is."""
        signal, interference = powers(scaled_gains(channel, answer))
        return groups.mean((1 + signal).log2() - (1 + 1e6 * interference / (signal + 1e-12)).log2()).mean(-1)


SUM_RATE, MIN_RATE, NULLING = SumRate(), MinRate(), Nulling()
