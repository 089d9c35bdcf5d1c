"""Links through an active surface, where the two seams meet: the amplifiers' output depends on the precoder."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from risnet.support.blocks import constant
from risnet.support.phasors import squared
from risnet.surfaces.active import Amplifiers, unit_of, whitener
from risnet.surfaces.geometry import Geometry
from risnet.surfaces.paths import Hops
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.model import normalized
from risnet.systems.rates import by_user, times_blocks

RELIEF = 0.3  # of the mean load: a direction below it is not worth avoiding
SHARPNESS = 200.0  # a soft maximum of C outputs is at most C^(1 / SHARPNESS) times the highest


def through(links: Links, geometry: Geometry) -> Links:
    """`links.on(geometry)`, as the class that this geometry needs."""
    moved = links.on(geometry)
    if not isinstance(geometry, Amplifiers):
        return moved
    return AmplifiedLinks(**{name: getattr(moved, name) for name in moved.__dataclass_fields__})


@dataclass(frozen=True)
class AmplifiedLinks(Links):
    """Every point is scaled onto the budget, on the most demanding of shared channels. The noise is kept at 1."""

    paths: Hops
    geometry: Amplifiers
    sharpness: float | None = None  # the budget holds for this norm of the channels' outputs, not just for the highest

    @property
    def needs(self) -> dict[Feature, str]:
        return super().needs | ({Feature.RATES_ONLY: self.geometry.name} if self.model.has_precoder else {})

    @property
    def has_a_dual(self) -> bool:
        """The dual does not see how the precoder loads the amplifiers."""
        return False

    def smoothed(self) -> Self:
        """Several shared channels are often on the budget at once, where the highest output has a corner."""
        return replace(self, sharpness=SHARPNESS)

    def point(self, setting: Tensor, precoder: Tensor | None = None) -> Tensor:
        if precoder is None and self.model.has_precoder:
            precoder = self.model.initial_precoder(self.received(self._on_budget(setting, None)))
        return super().point(self._on_budget(setting, precoder), precoder)

    def move(self, point: Tensor, step: Tensor) -> Tensor:
        moved = super().move(point, step)
        return moved if self.model.has_precoder else self.point(moved)

    def start(self, setting: Tensor, precoder: Tensor | None) -> Tensor:
        """What the setting leaves of the budget goes to the element that reaches no one."""
        load = self._load(precoder)
        left = (self.geometry.power - (self.spread(squared(setting)) * load).sum(-1)) / load[..., -1].clamp_min(1e-36)
        slack = (left.amin(-1) if self.shared else left).clamp_min(1e-30).sqrt()
        return self.point(torch.cat([setting[..., :-1], slack.unsqueeze(-1)], -1), precoder)

    def relieved(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """A point whose precoder avoids what loads the amplifiers most; and the share of the load left, `[B]`.

        The amplifiers can then gain more. Small steps take very long to find that, since it breaks the nulls at first.
        """
        setting, precoder = self.split(point)
        coupling = (self.paths.tx @ self.paths.tx.mH).conj()
        mean = squared(self.paths.tx).sum(-1).mean(-1)[..., None, None].clamp_min(1e-36)
        identity = torch.eye(self.senders, device=self.device)
        other = normalized(torch.linalg.solve_ex(coupling / mean + RELIEF * identity, precoder).result)
        before, after = (self._load(each).flatten(1).sum(-1) for each in (precoder, other))
        return self.point(setting, other), after / before

    def received(self, setting: Tensor) -> Tensor:
        return times_blocks(self._whitener(setting), super().received(setting))

    def linearize(self, point: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        setting, precoder = self.split(point)
        size, white = self.model.antennas, self._whitener(setting)
        received = times_blocks(white, super().received(setting))
        rates, pullback = self.model.linearize(received, precoder)

        def gradient(shares: Tensor) -> Tensor:
            on_received, on_precoder = pullback(shares)
            # A stronger element adds noise, and so shrinks all that a user hears.
            loss = by_user(received, size) @ by_user(on_received, size).mT
            loss, rx = loss.triu() + loss.triu(1), times_blocks(white, self.paths.rx)
            by_element = (rx.conj() * times_blocks(loss, rx)).real.sum(-2)
            by_element = by_element.sum(-2) if self.shared else by_element
            pull = self.pull(times_blocks(white.mT, on_received)) - self.geometry.noise * by_element * setting.conj()

            # More output is taken back by scaling all of v. `price` is what that costs for each watt.
            price = (pull * setting).real.sum(-1, keepdim=True) / self.geometry.power
            load, tightest = self._tightest(setting, precoder)
            if self._follows(precoder):
                weight = (self.spread(price * squared(setting)) * tightest).unsqueeze(-2)
                on_precoder = on_precoder - self.paths.tx @ (weight * (precoder.mT @ self.paths.tx)).mH
            return self._gradient(setting, precoder, pull - price * load * setting.conj(), on_precoder)

        return rates, gradient

    def jacobian(self, point: Tensor, columns: Tensor, scale: Tensor) -> Tensor:
        """For pairs. A change of one coefficient also changes every receiver's noise, and the others' scale."""
        white, gains, noise, cost = self._sensitivities(point)
        own = (white.unsqueeze(1) * columns).flatten(2)
        shrunk = (gains.unsqueeze(1) * noise.to(gains.dtype)).flatten(2)
        v = point.unsqueeze(1)
        of_scale = v @ own - squared(v).to(v.dtype) @ shrunk
        shrinking = torch.baddbmm(shrunk, cost.to(v.dtype).unsqueeze(-1), of_scale)
        lengths = (unit_of(point) * scale).view(len(point), 2, -1, 1)  # for the real parts, and the imaginary ones
        along = lengths * constant([1, 1j], v).view(2, 1, 1)
        across = -lengths * torch.view_as_real(point).mT.unsqueeze(-1)
        return torch.addcmul(along * own.unsqueeze(1), across.to(v.dtype), shrinking.unsqueeze(1)).flatten(1, 2)

    def concavity(self, point: Tensor, gains: Tensor, slopes: Tensor) -> Tensor:
        white, _, noise, cost = self._sensitivities(point)
        of_noise = (noise * (slopes * gains).real.unsqueeze(1)).flatten(2).sum(-1)
        reflected = (slopes * (gains - white * self.direct)).real.flatten(1).sum(-1, keepdim=True)
        of_scale = reflected - (of_noise * squared(point)).sum(-1, keepdim=True)
        return (unit_of(point) ** 2 * (of_noise + cost * of_scale)).tile(2)

    def _sensitivities(self, setting: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The whiteners and gains; and at |v[n]| = 1, an element's share `[B, N, K, 1]` of the noise, and its cost."""
        white = self._whitener(setting)[..., 0].real
        noise = (self.geometry.noise * white**2 * squared(self.paths.rx)).movedim(-1, 1).unsqueeze(-1)
        return white, self.received(setting), noise, self._tightest(setting, None)[0] / self.geometry.power

    def _follows(self, precoder: Any) -> bool:
        """The dual uplink does not know its precoder, and so takes the power as spread evenly over the antennas."""
        return precoder is not None and not self.model.is_dual

    def _load(self, precoder: Any) -> Tensor:
        """`[..., N]`: the watts that each element puts out at a magnitude of 1."""
        if self._follows(precoder):
            return squared(precoder.mT @ self.paths.tx).sum(-2) + self.geometry.noise
        arriving = squared(self.paths.tx).sum(-2) / (self.senders if self.model.has_precoder else 1)
        return arriving + self.geometry.noise

    def _tightest(self, setting: Tensor, precoder: Any) -> tuple[Tensor, Any]:
        """The load, `[B, N]`, of the channel with the most output, and each channel's share in it, `[B, C, 1]`."""
        load = self._load(precoder)
        if not self.shared:
            return load, 1
        outputs = load @ squared(setting).unsqueeze(-1)
        if self.sharpness is not None:
            log_shares = (self.sharpness * outputs.clamp_min(1e-37).log()).log_softmax(-2)
            shares = (log_shares * (1 - 1 / self.sharpness)).exp()
            return (shares * load).sum(-2), shares
        highest = outputs.argmax(-2, keepdim=True)
        mask = torch.arange(self.channels, device=load.device).unsqueeze(-1) == highest
        return load.take_along_dim(highest, -2).squeeze(-2), mask

    def _on_budget(self, setting: Tensor, precoder: Any) -> Tensor:
        output = (squared(setting) * self._tightest(setting, precoder)[0]).sum(-1, keepdim=True)
        return setting * torch.where(output > 0, self.geometry.power / output.clamp_min(1e-37), 1).sqrt()

    def _whitener(self, setting: Tensor) -> Tensor:
        return whitener(self.paths.rx, self.spread(setting), self.geometry.noise, self.model.antennas)
