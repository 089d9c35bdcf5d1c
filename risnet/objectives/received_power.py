"""The power that the receivers hear of their own senders, as papers on beam alignment score it."""

from typing import Any

from torch import Tensor

from risnet.metrics import scaled_gains
from risnet.objectives.objective import Objective
from risnet.support.grouping import Grouping
from risnet.systems.rates import powers
from risnet.systems.system import System


class ReceivedPower(Objective):
    """One link's signal over the noise. For a known channel the best rate is the best power, so it is for training."""

    name, meaning, is_smooth = "received_power", "the mean SNR, not in dB", False

    def value(self, channel: System, answer: Any, groups: Grouping, weights: Tensor | None) -> Tensor:
        if channel.streams > 1:
            raise ValueError("the objective received_power ignores interference, so it serves one link only")
        return groups.mean(powers(scaled_gains(channel, answer))[0]).sum(-1)


RECEIVED_POWER = ReceivedPower()
