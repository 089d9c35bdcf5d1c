"""Training objectives. They need no labels: each is a figure of merit of the model's own answer."""

from dataclasses import dataclass

from torch import Tensor

from risnet.metrics import Answer
from risnet.objectives.named import as_objective, check_rates
from risnet.objectives.own import ObjectiveFunction
from risnet.objectives.received_power import RECEIVED_POWER
from risnet.problem import Problem
from risnet.support.arrays import Array
from risnet.support.checks import number, one_of
from risnet.systems.system import System

OBJECTIVES = ("sum_rate", "min_rate", "nulling", "min_power", "received_power")


@dataclass(frozen=True)
class Objective:
    """What training maximizes: a rate in bit/s/Hz a pair, or minus a power in dBm.

    Args:
        name: "sum_rate" is the mean of the weighted rates. "min_rate" is a soft minimum of the rates.
            "nulling" is the mean of log2(1 + signal) - log2(1 + 1e6 ISR): strong signals, and interference
            down to -60 dB, however far below the noise that is. "min_power" is minus the power that gives each user
            its `rates`. "received_power" is one link's SNR, not in dB.
            It may also be a function of the channel and v, or the dotted path to one.
        weights: for "sum_rate", one for each pair.
        temperature: of the soft minimum, in bit/s/Hz.
        shared: the batch axes along which a user's rate counts as its mean.
        rates: for "min_power", what each user must get, in bit/s/Hz.
    """

    name: str | ObjectiveFunction = "sum_rate"
    weights: Array | None = None
    temperature: float = 0.05
    shared: tuple[int, ...] = ()
    rates: Array | None = None

    def __post_init__(self) -> None:
        if isinstance(self.name, str) and "." not in self.name:
            one_of("objective", self.name, OBJECTIVES)
        number("temperature", self.temperature, 1e-6)
        if self.weights is not None and self.name != "sum_rate":
            raise ValueError(f"weights go with objective=sum_rate, not {self.name}")
        check_rates(RECEIVED_POWER if self.name == RECEIVED_POWER.name else self.name, self.rates)

    @property
    def problem(self) -> Problem:
        """The same, as the solvers and the comparisons know it."""
        objective = RECEIVED_POWER if self.name == RECEIVED_POWER.name else as_objective(self.name, self.rates)
        return Problem(objective, self.weights, shared=self.shared)

    def __call__(self, channel: System, answer: Answer) -> Tensor:
        """One number for each independent sample; higher is better."""
        values = self.problem.training_score(channel, answer, self.temperature)
        return values.view(channel.batch_shape) if values.numel() == channel.batch_shape.numel() else values
