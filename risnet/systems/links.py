"""What a solver works on: a batch of channels in units of the noise, a system's model and a surface's geometry."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.runner.loop import block
from risnet.support import combinations
from risnet.support.batching import map_tensors
from risnet.surfaces.controls import Controls
from risnet.surfaces.geometry import IDEAL, Geometry
from risnet.surfaces.paths import Cascade, Hops, Paths, Stack
from risnet.systems.features import Feature
from risnet.systems.model import SystemModel
from risnet.systems.nullspace import Nullspace, find_nullspace, joint_rows
from risnet.systems.rates import max_isr_db_of


@dataclass(frozen=True)
class Origin:
    """The channel that a batch of links was scaled from."""

    source: tuple[Any]  # wrapped, so that `batching.take` passes it over
    samples: Tensor  # [B]: which of its samples are in the batch
    noise: Tensor | None = None  # [B, K]: the factor on its noise

    in_a_block = "left out"  # a step needs only the links, and a graph would copy the whole channel each time


@dataclass(frozen=True)
class Links:
    """Gains that are scaled so that every power and noise is 1, which makes |gain|^2 a signal-to-noise ratio.

    Solvers work on these alone, so their results and tolerances do not depend on units. A solver moves a *point*: the
    surface's setting, followed by the precoder if the system has one. For pairs on an ideal surface it is simply v.

    If the links are `shared`, each sample is C channels under one setting. Then the links' tensors and the precoders
    have the batch axes `[B, C]`, while a point still has one row for each sample.
    """

    paths: Paths
    direct: Tensor  # [..., K, J], zero where blocked
    weights: Tensor  # [..., K], each user's weight in the sum rate
    model: SystemModel
    origin: Origin | None
    geometry: Geometry = IDEAL
    shared: bool = False
    targets: Tensor | None = None  # [..., X], as in `Objective.targets`
    controls: Controls | None = None  # of the real surface that the links pass through
    csi_error: float | None = None  # of the estimate, if its leakage is counted as noise already
    pairs_are_chosen: bool = False  # whether the weights already leave out the pairs that are not to be served

    @property
    def users(self) -> int:
        """K."""
        return self.weights.shape[-1]

    @property
    def senders(self) -> int:
        """J: the transmitters of pairs, or a base station's antennas."""
        return self.direct.shape[-1]

    @property
    def elements(self) -> int:
        """The length of a setting, which for plain elements is N."""
        return self.paths.elements

    @property
    def channels(self) -> int:
        """C, or 1."""
        return self.direct.shape[1] if self.shared else 1

    @property
    def device(self) -> torch.device:
        """Where the tensors live."""
        return self.direct.device

    @property
    def needs(self) -> dict[Feature, str]:
        """What a stage must serve to solve these links, each with the words for a refusal."""
        needs = {self.model.feature: self.model.name}
        if self.shared:
            needs[Feature.SHARED] = "shared="
        if self.model.has_arrays or (self.shared and self.model.has_precoder):
            needs[Feature.RATES_ONLY] = "shared=" if self.shared else self.model.name
        if not self.is_linear:
            needs[Feature.OTHER_SURFACE] = combinations.MUTUAL_COUPLING
        elif not (self.geometry.is_plain or self.geometry.is_ideal):
            needs[Feature.OTHER_SURFACE] = self.geometry.name
        return needs

    def are_within(self, features: Feature) -> bool:
        """Whether they need no other `features` than these."""
        return all(need in features for need in self.needs)

    @property
    def is_linear(self) -> bool:
        """Whether what is received is linear in the coefficients, as it is without mutual coupling."""
        return self.paths.is_linear

    @property
    def is_ideal(self) -> bool:
        """Whether it is linear in a setting of unit phasors, as the paper has it."""
        return self.is_linear and self.geometry.is_ideal

    @property
    def features(self) -> list[str | None]:
        """Their entries in the table of what does not combine."""
        return [self.model.name, None if self.is_linear else combinations.MUTUAL_COUPLING]

    @property
    def are_interfering_pairs(self) -> bool:
        """Whether only the surface can keep the users apart."""
        return self.users > 1 and not (self.model.has_precoder or self.model.is_dual) and self.model.antennas == 1

    @property
    def is_crowded(self) -> bool:
        """Whether a downlink has more streams than antennas."""
        return self.direct.shape[-2] > self.senders

    @property
    def has_room_for_a_null(self) -> bool:
        """Whether there are more phases than real equations."""
        return self.elements > 2 * self.users * (self.users - 1)

    @property
    def has_a_dual(self) -> bool:
        """Whether these are a downlink whose dual uplink has the very same maxima."""
        return self.model.has_a_dual

    def __len__(self) -> int:
        return len(self.direct)

    # Points and their gains

    def point(self, setting: Tensor, precoder: Tensor | None = None) -> Tensor:
        """The point of a setting. A precoder that the system needs, but that is not given, is filled in."""
        if not self.model.has_precoder:
            return setting
        if precoder is None:
            precoder = self.model.initial_precoder(self.received(setting))
        return torch.cat([setting, precoder.flatten(-2 - self.shared)], -1)

    def start(self, setting: Tensor, precoder: Tensor | None) -> Tensor:
        """The same for a setting that comes from a caller."""
        return self.point(setting, precoder)

    def split(self, point: Tensor) -> tuple[Tensor, Any]:
        """A point's setting, and its precoder or None."""
        if not self.model.has_precoder:
            return point, None
        shape = (self.channels,) * self.shared + self.model.precoder_shape(*self.direct.shape[-2:])
        return point[..., : self.elements], point[..., self.elements :].unflatten(-1, shape)

    def received(self, setting: Tensor) -> Tensor:
        """`[..., K, J]`: what each receiver hears from each sender, through the surface and around it."""
        return self.paths.reflect(self.spread(self.geometry.coefficients(setting))) + self.direct

    def gains(self, point: Tensor) -> Tensor:
        """`[..., K, K]`: what each receiver hears of each stream."""
        setting, precoder = self.split(point)
        return self.model.gains(self.received(setting), precoder)

    def rates(self, point: Tensor) -> Tensor:
        """`[..., K]`: each user's rate on each channel."""
        setting, precoder = self.split(point)
        return self.model.linearize(self.received(setting), precoder)[0]

    def max_isr_db(self, point: Tensor, unknown: Tensor | float = 0.0) -> Tensor:
        """`[B]`: that of the worst user on the worst channel."""
        worst = max_isr_db_of(self.model.by_user(self.gains(point)), unknown)
        return worst.amax(-1) if self.shared else worst

    def spread(self, by_sample: Tensor) -> Tensor:
        """`[B, X]`, so that it broadcasts against the channels."""
        return by_sample.unsqueeze(-2) if self.shared else by_sample

    def spread_answer(self, answer: Any) -> Any:
        """The same for a flat `Solution`."""
        return answer.with_shared_axes(int(self.shared))

    def mean(self, by_channel: Tensor) -> Tensor:
        """`[..., X]`, averaged over the channels that share a setting."""
        return by_channel.mean(-2) if self.shared else by_channel

    def dense(self) -> Tensor:
        """Every cascaded link, `[..., K, J, N]`. Unless they are linear, only those `around` a point are its slopes."""
        return self.paths.dense()

    def desired(self) -> Tensor:
        """A link that each receiver wants to be strong, `[..., K, N]`."""
        return self.model.desired(self.paths)

    def strongest(self) -> Tensor:
        """As in `SystemModel.strongest`, `[B, K]`. Of shared channels it is the mean of a few."""
        few = self.thinned(8)
        return few.mean(few.model.strongest(few.paths, few.direct))

    # Steps and derivatives. A step is real, `[B, P]`: the geometry's entries, and then the precoder's.

    def move(self, point: Tensor, step: Tensor) -> Tensor:
        """The point after a step."""
        setting, precoder = self.split(point)
        if precoder is None:
            return self.geometry.move(setting, step)
        own = 2 * (point.shape[-1] - self.elements)
        return self.point(self.geometry.move(setting, step[:, :-own]), self.model.move(precoder, step[:, -own:]))

    def nearest(self, point: Tensor) -> Tensor:
        """The point with its setting made valid again, as in `Geometry.nearest`."""
        setting, precoder = self.split(point)
        return self.point(self.geometry.nearest(setting), precoder)

    def influence(self, point: Tensor) -> Tensor:
        """`[B, P]`: roughly the share of the gains that each entry of a step controls."""
        setting, precoder = self.split(point)
        shares = self.geometry.influence(setting)
        return shares if precoder is None else pad(shares, (0, 2 * precoder[0].numel()), value=1 / self.channels)

    def around(self, point: Tensor) -> Self:
        """Linear links that have the same gains and the same slopes at this point."""
        if self.is_linear:
            return self
        paths, left_out = cast(Any, self.paths).around(self.spread(self.geometry.coefficients(self.split(point)[0])))
        return replace(self, paths=paths, direct=self.direct + left_out, origin=None)

    def with_columns(self, point: Tensor, columns: Tensor) -> tuple[Self, Tensor]:
        """The links `around` the point and their `columns`, given those of these links."""
        return (self, columns) if self.is_linear else (local := self.around(point), local.columns())

    def linearize(self, point: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The `rates`, and what turns their shares into the gradient of sum(shares * rates) in the step."""
        if not self.is_linear:
            return self.around(point).linearize(point)
        setting, precoder = self.split(point)
        rates, pullback = self.model.linearize(self.received(setting), precoder)

        def gradient(shares: Tensor) -> Tensor:
            on_received, on_precoder = pullback(shares)
            return self._gradient(setting, precoder, self.pull(on_received), on_precoder)

        return rates, gradient

    def pull(self, on_received: Tensor) -> Tensor:
        """Carry a pull on what is received back to the coefficients."""
        each = self.paths.combine(on_received)
        return each.sum(-2) if self.shared else each

    def _gradient(self, setting: Tensor, precoder: Any, on_coefficients: Tensor, on_precoder: Any) -> Tensor:
        gradient = self.geometry.gradient(setting, on_coefficients)
        return gradient if precoder is None else torch.cat([gradient, self.model.gradient(precoder, on_precoder)], -1)

    def columns(self) -> Tensor:
        """`dense`, as `[B, N, K, J]`. A solver keeps it for all its calls of `jacobian`."""
        return self.dense().movedim(-1, 1).contiguous()

    def jacobian(self, point: Tensor, columns: Tensor, scale: Tensor) -> Tensor:
        """`[B, P, K K]`: the gains' derivative in the step at this point, times `scale`. They need not be linear."""
        if not self.is_linear:
            local, columns = self.with_columns(point, columns)
            return local.jacobian(point, columns, scale)
        setting, precoder = self.split(point)
        if precoder is None:
            return self.geometry.jacobian(setting, self.model.gains(columns, None).flatten(2), scale)
        if self.shared:  # each channel's precoder changes that channel's gains alone
            by_coefficient = self.model.gains(columns.movedim(1, 2).flatten(0, 1), precoder.flatten(0, 1))
            by_coefficient = by_coefficient.unflatten(0, precoder.shape[:2]).movedim(2, 1)
            each = self.model.jacobian(self.received(setting).flatten(0, 1), precoder.flatten(0, 1))
            each = each.unflatten(0, precoder.shape[:2]).movedim(1, -1)
            of_precoder = torch.diag_embed(each, dim1=1, dim2=3).flatten(3).flatten(1, 2)
        else:
            by_coefficient = self.model.gains(columns, precoder)
            of_precoder = self.model.jacobian(self.received(setting), precoder)
        own = of_precoder.shape[1]
        of_setting = self.geometry.jacobian(setting, by_coefficient.flatten(2), scale[:, :-own])
        return torch.cat([of_setting, of_precoder * scale[:, -own:, None]], 1)

    def concavity(self, point: Tensor, gains: Tensor, slopes: Tensor) -> Tensor:
        """`[B, P]`: minus the second derivative of Re sum(slopes * gains) in each entry of the step, `around` it."""
        setting, precoder = self.split(point)
        concavity = self.geometry.concavity(setting, self.around(point).pull(self.model.carry_back(slopes, precoder)))
        if precoder is None:
            return concavity
        each = self.model.concavity(gains.flatten(0, -3), slopes.flatten(0, -3)).expand(
            -1, 2 * precoder.shape[-2:].numel()
        )
        return torch.cat([concavity, each.reshape(len(concavity), -1)], -1)

    def adjoint(self, slopes: Tensor) -> Tensor:
        """Carry a gradient in what is received, `[..., K, J]`, back to a gradient in v, `[..., N]`."""
        return self.paths.combine(slopes.conj_physical()).conj_physical()

    # The interference of K pairs

    def cross_index(self) -> Tensor:
        """Where the K(K-1) interference links sit in a flattened K x K matrix."""
        position = torch.arange(self.users**2 - 1, device=self.direct.device)
        return position.view(self.users - 1, self.users + 1)[:, 1:].flatten()

    def interfering(self) -> tuple[Tensor, Tensor]:
        """The K(K-1) interference links as rows of length N, and their direct parts.

        For shared channels they are as few rows as stand for the links of all.
        """
        index = self.cross_index()
        if not self.shared:
            return self.paths.interfering(index), self.direct.flatten(-2).index_select(-1, index)
        pieces = (self._some_channels(slice(first, first + 64)) for first in range(0, self.channels, 64))
        return joint_rows((x.paths.interfering(index), x.direct.flatten(-2).index_select(-1, index)) for x in pieces)

    @cached_property
    def nullspace(self) -> Nullspace:
        """The coefficients that null all interference. It is found once, and shared by the stages of a pipeline."""
        with torch.no_grad():
            return self._find_nullspace()

    @block
    def _find_nullspace(self) -> Nullspace:
        return find_nullspace(*self.interfering())

    # Other forms of the same batch

    def on(self, geometry: Geometry) -> Self:
        """The same links through other elements."""
        if geometry is self.geometry:
            return self
        return replace(self, paths=geometry.paths(self.paths), geometry=geometry)

    def smoothed(self) -> Self:
        """The nearest links whose rates have a second derivative everywhere."""
        return self

    def of(self, channel: Any) -> "Links":
        """The links of another channel of the same samples, for the same problem, but before the surface."""
        return replace(channel.links(self.weights, self.shared, self.targets), csi_error=self.csi_error)

    def stacked(self) -> Self:
        """Shared links in the form that is fastest to multiply, which for few receivers and senders is one matrix."""
        few = self.direct.shape[-2:].numel() <= 24 and type(self.paths) is Hops and type(self) is Links
        suits = self.shared and (few or isinstance(self.paths, Cascade))
        return replace(self, paths=Stack(self.dense().contiguous())) if suits else self

    def thinned(self, most: int) -> Self:
        """With at most so many of each sample's channels, evenly spread."""
        return self if self.channels <= most else self._some_channels(self.thinning(most))

    def thinning(self, most: int) -> Tensor:
        """Which channels those are."""
        return ((torch.arange(most, device=self.direct.device) + 0.5) * (self.channels / most)).long()

    def _some_channels(self, index: Tensor | slice) -> Self:
        def pick(part: Tensor) -> Tensor:
            return part[:, index] if part.shape[1] == self.channels else part  # taps belong to all channels

        parts = {name: getattr(self, name) for name in ("paths", "direct", "weights", "model", "targets")}
        some: Any = {name: map_tensors(pick, part, common=False) for name, part in parts.items()}
        return replace(self, origin=None, **some)

    def with_noise(self, noise: Tensor) -> Self:
        """The links if each receiver's noise were `noise` (`[..., K]` or `[..., 1]`) times what it is."""
        noise = self.spread(noise) if noise.ndim < self.weights.ndim else noise
        scale, origin = noise.rsqrt().unsqueeze(-1), self.origin
        if noise.shape[-1] not in (1, self.direct.shape[-2]):
            scale = scale.repeat_interleave(self.model.antennas, -2)
        if origin is not None:
            origin = replace(origin, noise=noise if origin.noise is None else origin.noise * noise)
        return replace(self, paths=self.paths.scaled(scale), direct=self.direct * scale, origin=origin)

    def double(self) -> "Links":
        """The same links in double precision, free of the rounding of scaling in single."""
        if self.direct.dtype == torch.complex128:
            return self
        if self.origin is None:
            return map_tensors(_in_double, self)
        precise = self.of(self.channel().to(torch.complex128))
        parts = {"direct": precise.direct, "weights": precise.weights, "origin": precise.origin}
        return replace(self, paths=self.geometry.paths(precise.paths), **parts)  # type: ignore[arg-type]

    def channel(self) -> Any:
        """The same batch as a channel, in the caller's units."""
        assert self.origin is not None
        (channel,) = self.origin.source
        channel = channel if len(channel) == len(self) == 1 else channel[self.origin.samples]
        return channel if self.origin.noise is None else channel.with_more_noise(self.origin.noise)

    @staticmethod
    def of_received(received: Tensor, weights: Tensor, model: SystemModel) -> "Links":
        """Links that leave only the precoder to choose. All is received directly, and one element does nothing."""
        paths = Cascade(received.new_zeros(*received.shape, 1))
        return Links(paths, received, weights, model, None, shared=received.ndim > 3)

    def pairs_at(self, point: Tensor) -> Any:
        """The K streams under the point's precoder, as a `Channel` in the caller's units."""
        channel, precoder = self.channel(), self.split(point)[1]
        if precoder is None:
            return channel
        return channel.with_precoder(self.model.at_power(precoder, channel.power))

    def unknown_share(self) -> Tensor | float:
        """As in `System.unknown_share`."""
        exact = self.origin is None or self.origin.source[0].uncertainty is None
        return 0.0 if exact else self.channel().unknown_share().to(self.weights)


def _in_double(part: Tensor) -> Tensor:
    return part.to(torch.complex128) if part.is_complex() else part.double() if part.is_floating_point() else part
