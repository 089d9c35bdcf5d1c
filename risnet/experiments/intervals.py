"""95% confidence intervals."""

import math
from typing import NamedTuple

from scipy import stats
from torch import Tensor


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float

    def columns(self, name: str) -> dict[str, float]:
        """The estimate as three columns of a table."""
        return {name: self.mean, f"{name}_low": self.low, f"{name}_high": self.high}


def mean_interval(values: Tensor) -> Estimate:
    """Student's interval for the mean. One value alone has no interval, and gets NaN bounds."""
    count, mean = values.numel(), float(values.double().mean())
    half = float(stats.t.ppf(0.975, count - 1) * values.double().std()) / math.sqrt(count) if count > 1 else math.nan
    return Estimate(mean, mean - half, mean + half)


def fraction_interval(hits: Tensor) -> Estimate:
    """Wilson's interval for a probability, which stays honest at 0 and 1."""
    test = stats.binomtest(int(hits.sum()), hits.numel())
    low, high = test.proportion_ci(0.95, method="wilson")
    return Estimate(float(test.statistic), float(low), float(high))
