"""Training objectives. They need no labels: each is a figure of merit of the model's own answer."""

import importlib
from dataclasses import dataclass

from torch import Tensor

from risnet.metrics import Answer
from risnet.objectives.named import as_objective
from risnet.objectives.own import ObjectiveFunction
from risnet.problem import Problem
from risnet.support.arrays import Array
from risnet.support.checks import number, one_of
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
        shared: the batch axes along which a user's rate counts as its mean.
    """

    name: str | ObjectiveFunction = "sum_rate"
    weights: Array | None = None
    temperature: float = 0.05
    shared: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.name, str) and "." in self.name:
            _imported(self.name)
        elif not callable(self.name):
            one_of("objective", self.name, OBJECTIVES)
        number("temperature", self.temperature, 1e-6)
        if self.weights is not None and self.name != "sum_rate":
            raise ValueError(f"weights go with objective=sum_rate, not {self.name}")

    @property
    def problem(self) -> Problem:
        """The same, as the solvers and the comparisons know it."""
        is_path = isinstance(self.name, str) and "." in self.name
        return Problem(
            as_objective(_imported(str(self.name)) if is_path else self.name), self.weights, shared=self.shared
        )

    def __call__(self, channel: System, answer: Answer) -> Tensor:
        """One number for each independent sample; higher is better."""
        values = self.problem.training_score(channel, answer, self.temperature)
        return values.view(channel.batch_shape) if values.numel() == channel.batch_shape.numel() else values


def _imported(path: str) -> ObjectiveFunction:
    module, _, name = path.rpartition(".")
    function = getattr(importlib.import_module(module), name, None)
    if not callable(function):
        raise ValueError(f"objective={path} names no function")
    return function
