"""Means with their 95% confidence intervals, as the columns NAME, NAME_low and NAME_high."""

import math

from scipy import stats
from torch import Tensor


def mean_interval(name: str, values: Tensor) -> dict[str, float]:
    """Student's interval. One value alone has no interval, and gets NaN bounds."""
    count, mean = values.numel(), float(values.double().mean())
    half = float(stats.t.ppf(0.975, count - 1) * values.double().std()) / math.sqrt(count) if count > 1 else math.nan
    return {name: mean, f"{name}_low": mean - half, f"{name}_high": mean + half}


def fraction_interval(name: str, hits: Tensor) -> dict[str, float]:
    """Wilson's interval for a probability, which is still right at 0 and 1."""
    test = stats.binomtest(int(hits.sum()), hits.numel())
    low, high = test.proportion_ci(0.95, method="wilson")
    return {name: float(test.statistic), f"{name}_low": float(low), f"{name}_high": float(high)}
