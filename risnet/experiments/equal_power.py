"""A fair rival for passive surfaces: an active one whose power comes out of the base station's."""

from torch import nn

from risnet.solution import Solution
from risnet.solve import maximize_sum_rate
from risnet.support.checks import number
from risnet.surfaces.surface import Surface
from risnet.systems.downlink import Downlink


class ActiveAtEqualPower(nn.Module):
    """The amplifiers get that `share` of the downlink's power, and are as noisy as its users."""

    divisible = False  # one surface serves the whole batch

    def __init__(self, share: float) -> None:
        super().__init__()
        self.share = number("share", share, 1e-9, 1)

    def forward(self, link: Downlink) -> Solution:
        surface = Surface(amplifier_power=self.share * float(link.power.min()), amplifier_noise=float(link.noise.max()))
        return maximize_sum_rate(link.with_levels(power=(1 - self.share) * link.power), surface=surface)
