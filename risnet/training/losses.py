"""Training objectives. They need no labels: each is a figure of merit of the model's own answer."""

import importlib
from dataclasses import dataclass

from torch import Tensor

from risnet.metrics import Answer, scaled_gains
from risnet.solvers.objectives import ObjectiveFunction
from risnet.support.arrays import Array, coefficients, per_user
from risnet.support.checks import number, one_of
from risnet.surfaces.kinds import maker_of
from risnet.systems.rates import powers
from risnet.systems.system import System

OBJECTIVES = ("sum_rate", "min_rate", "nulling")


@dataclass(frozen=True)
class Objective:
    """What training maximizes, in bit/s/Hz a pair.

    Args:
        name: "sum_rate" is the mean of the weighted rates. "min_rate" is a soft minimum of the rates.
            "nulling" is the mean of log2(1 + signal) - log2(1 + 1e6 ISR): strong signals, and interference
            down to -60 dB, however far below the noise that is. It may also be a function of the channel and v, or
            the dotted path to one.
        weights: for "sum_rate", one for each pair.
        temperature: of the soft minimum, in bit/s/Hz.
    """

    name: str | ObjectiveFunction = "sum_rate"
    weights: Array | None = None
    temperature: float = 0.05

    def __post_init__(self) -> None:
        if isinstance(self.name, str) and "." in self.name:
            _imported(self.name)
        elif not callable(self.name):
            one_of("objective", self.name, OBJECTIVES)
        number("temperature", self.temperature, 1e-6)
        if self.weights is not None and self.name != "sum_rate":
            raise ValueError(f"weights go with objective=sum_rate, not {self.name}")

    @property
    def meaning(self) -> str:
        """What its value is, in words."""
        meanings = {
            "sum_rate": "the mean rate of a user, in bit/s/Hz",
            "min_rate": "a soft minimum of the rates, in bit/s/Hz",
            "nulling": "signal strength less leakage, in bit/s/Hz a pair",
        }
        return meanings.get(str(self.name), "your own function")

    def __call__(self, channel: System, answer: Answer) -> Tensor:
        """`[B]`; higher is better."""
        channel, v = channel.as_pairs(answer), coefficients(answer)
        if callable(self.name) or self.name not in OBJECTIVES:
            return (self.name if callable(self.name) else _imported(self.name))(channel, v)
        gains = scaled_gains(channel, answer if maker_of(answer) else v)
        if self.name == "nulling":
            signal, interference = powers(gains)
            return ((1 + signal).log2() - (1 + 1e6 * interference / (signal + 1e-12)).log2()).mean(-1)
        rates = channel.model.rates(gains)
        if self.name == "min_rate":
            return -self.temperature * (-rates / self.temperature).logsumexp(-1)
        if self.weights is not None:
            rates = rates * per_user("weights", self.weights, rates.shape, rates.device).to(rates.dtype)
        return rates.mean(-1)


def _imported(path: str) -> ObjectiveFunction:
    module, _, name = path.rpartition(".")
    function = getattr(importlib.import_module(module), name, None)
    if not callable(function):
        raise ValueError(f"objective={path} names no function")
    return function
