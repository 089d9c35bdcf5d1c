"""The seam between the solvers and the kinds of system.

The surface decides what each receiver hears from each sender: `received`, `[..., K, J]`. The system's model turns
that into the gains of K streams, `[..., K, K]`, with the desired ones on the diagonal. All rates follow from those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from risnet.support.phasors import squared
from risnet.surfaces.paths import Paths
from risnet.systems.features import Feature
from risnet.systems.rates import cross_only, rate_slopes, rates_of

Pullback = Callable[[Tensor], tuple[Tensor, Any]]


class SystemModel:
    """K pairs, whose gains are what is received. They have no precoder, so that argument is always None.

    Another system overrides `gains` and `carry_back`. One that has a precoder also overrides those from
    `initial_precoder` to `concavity`.
    """

    name = "pairs"  # for messages
    antennas = 1  # of each user, who has as many rows of `received`, and as many streams
    is_dual = False  # whether it only stands in for a downlink, and has `linearize` but no `gains`
    streams_of_a_user = 1  # where each of them counts as a user, in a model from `as_streams`
    precoder_axes = 2  # of a caller's precoder, beyond the batch
    has_a_dual = False  # whether it is a downlink, whose dual uplink has the very same maxima

    def gains(self, received: Tensor, precoder: Any) -> Tensor:
        """The streams' gains. They must be linear in `received`, which may have one more axis after the batch."""
        return received

    def carry_back(self, slopes: Tensor, precoder: Any) -> Tensor:
        """The transpose of `gains`: sum(slopes * gains(x)) = sum(carry_back(slopes) * x) for every x."""
        return slopes

    def rates(self, gains: Tensor) -> Tensor:
        """Each user's rate, `[..., K]`."""
        return rates_of(gains)

    def rate_slopes(self, gains: Tensor, shares: Tensor) -> Tensor:
        """The gradient of sum(shares * rates) in the gains."""
        return rate_slopes(gains, shares)

    def rates_and_slopes(self, gains: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """`rates`, and `rate_slopes` as a function of the shares. A system may override it to share their work."""
        return self.rates(gains), partial(self.rate_slopes, gains)

    def by_user(self, gains: Tensor) -> Tensor:
        """`[..., K, K]`: the amplitude that each user hears of each user's streams."""
        return gains

    def linearize(self, received: Tensor, precoder: Any) -> tuple[Tensor, Pullback]:
        """The rates, and what turns their `shares` into the derivatives of sum(shares * rates).

        Those are a *pull* on what is received, whose change x adds Re sum(pull * x); and one on the precoder, or None.
        """
        rates, slopes_of = self.rates_and_slopes(self.gains(received, precoder))

        def pullback(shares: Tensor) -> tuple[Tensor, Any]:
            pull = slopes_of(shares).conj_physical()
            return self.carry_back(pull, precoder), None if precoder is None else received.mT @ pull

        return rates, pullback

    def desired(self, paths: Paths) -> Tensor:
        """A link that each receiver wants to be strong, `[..., K, N]`."""
        return paths.desired()

    def strongest(self, paths: Paths, direct: Tensor) -> Tensor:
        """`[..., K]`: about the amplitude that each receiver could get alone, with all its reflections in phase."""
        return paths.desired().abs().sum(-1) + direct.diagonal(dim1=-2, dim2=-1).abs()

    def leakage(self, by_link: Tensor) -> Tensor:
        """`[..., K]`: the interference that an error of power `by_link`, `[..., K, J]`, causes at each receiver."""
        return cross_only(by_link).sum(-1)

    def precoder_shape(self, receivers: int, senders: int) -> tuple[int, int]:
        """The last two sizes of a precoder."""
        return senders, receivers

    def at_power(self, precoder: Tensor, power: Tensor) -> Tensor:
        """A point's precoder in the caller's form and units."""
        return precoder * power.sqrt().to(precoder.real)[..., None, None]

    def from_caller(self, precoder: Tensor, power: Tensor) -> Tensor:
        """The nearest that a point can hold to a caller's precoder. More power never lowers a rate, so it gets all."""
        return normalized(precoder)

    def initial_precoder(self, received: Tensor) -> Tensor:
        """A good precoder, `[..., J, K]`, in closed form."""
        raise NotImplementedError

    def gradient(self, precoder: Tensor, pull: Tensor) -> Tensor:
        """`[B, 2 J K]`: the derivative of Re sum(pull * precoder) in a step."""
        raise NotImplementedError

    def move(self, precoder: Tensor, step: Tensor) -> Tensor:
        """The precoder after a real `step`, `[B, 2 J K]`."""
        raise NotImplementedError

    def jacobian(self, received: Tensor, precoder: Tensor) -> Tensor:
        """`[B, 2 J K, K K]`: the derivative of the gains in that step."""
        raise NotImplementedError

    def concavity(self, gains: Tensor, slopes: Tensor) -> Tensor:
        """`[B, 1]`: minus the second derivative of Re sum(slopes * gains) along that step."""
        raise NotImplementedError

    def as_streams(self) -> Any:
        """A model in which each stream is a pair of its own, if Gauss-Newton steps can serve it in that form."""
        return None

    @property
    def feature(self) -> Feature:
        """What a stage declares in order to serve it. One for pairs does not serve a system that derives from them."""
        return Feature.PAIRS if type(self) is SystemModel else Feature.OTHER_SYSTEM

    @property
    def has_arrays(self) -> bool:
        """Whether its rates are those of receivers that decode several streams together."""
        return self.antennas > 1

    @property
    def has_precoder(self) -> bool:
        """Whether a point holds a precoder after the surface's setting."""
        return type(self).initial_precoder is not SystemModel.initial_precoder


PAIRS = SystemModel()


def normalized(precoder: Tensor) -> Tensor:
    """The precoder at full power."""
    return precoder * (squared(precoder).sum((-2, -1), keepdim=True) + 1e-36).rsqrt()
