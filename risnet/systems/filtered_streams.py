"""Pairs with several antennas, as one pair of single antennas for each stream.

Each stream gets a receive filter of norm 1, which is chosen along with the beams and the surface. Then the streams are
pairs that interfere, and Gauss-Newton steps serve them at any SNR. With the best filters, and beams whose streams do
not mix at their receiver, a user's streams add up to exactly its log-det rate. With others they add up to less.
"""

from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.support.spheres import along_spheres, on_spheres
from risnet.surfaces.paths import Paths
from risnet.systems.model import Pullback, SystemModel
from risnet.systems.rates import own_blocks

NUDGE = 0.03  # the amplitude that a silent stream gets, and that is left unused; neither has a gradient at zero


@dataclass(frozen=True)
class FilteredStreams(SystemModel):
    """A point holds a row for each pair: that of the `whole` model, and then its D filters of A entries.

    Stream d of pair k has the place d K + k.
    """

    name = "the streams of pairs"
    whole: Any

    @property
    def streams_of_a_user(self) -> int:  # type: ignore[override]
        return int(self.whole.streams)

    def gains(self, received: Tensor, precoder: Tensor) -> Tensor:
        filters, beams = self._matrices(precoder)
        if received.ndim > precoder.ndim:  # two products for each sample, and not for each of its elements
            sent = (received.flatten(1, 2) @ beams).unflatten(1, received.shape[1:3])
            return (sent.mT.flatten(1, 2) @ filters.mT).unflatten(1, (sent.shape[1], -1)).mT
        return filters @ received @ beams

    def carry_back(self, slopes: Tensor, precoder: Tensor) -> Tensor:
        filters, beams = self._matrices(precoder)
        return filters.mT @ slopes @ beams.mT

    def linearize(self, received: Tensor, precoder: Tensor) -> tuple[Tensor, Pullback]:
        filters, beams = self._matrices(precoder)
        sent = received @ beams
        rates, slopes_of = self.rates_and_slopes(filters @ sent)

        def pullback(shares: Tensor) -> tuple[Tensor, Tensor]:
            pull = slopes_of(shares).conj_physical()
            on_sent, users = filters.mT @ pull, precoder.shape[-2]
            on_beams, on_filters = _gathered(received.mT @ on_sent, users), _gathered(sent @ pull.mT, users).mT
            return on_sent @ beams.mT, torch.cat([pad(on_beams.flatten(-2), (0, 1)), on_filters.flatten(-2)], -1)

        return rates, pullback

    def gradient(self, precoder: Tensor, pull: Tensor) -> Tensor:
        return torch.view_as_real(self._along(precoder, pull.conj())).flatten(1)

    def desired(self, paths: Paths) -> Tensor:
        return cast(Tensor, self.whole.desired(paths))

    def precoder_shape(self, receivers: int, senders: int) -> tuple[int, int]:
        users, sending = self.whole.precoder_shape(receivers, senders)
        return users, sending + self.whole.streams * self.whole.antennas

    def initial_precoder(self, received: Tensor) -> Tensor:
        return self.from_whole(received, self.whole.initial_precoder(received))

    def move(self, precoder: Tensor, step: Tensor) -> Tensor:
        change = torch.complex(step[:, ::2], step[:, 1::2]).view(precoder.shape)
        sending, filters = map(on_spheres, self._parts(precoder + self._along(precoder, change)))
        return torch.cat([sending, filters.flatten(-2)], -1)

    def jacobian(self, received: Tensor, precoder: Tensor) -> Tensor:
        units = torch.eye(precoder[0].numel(), dtype=precoder.dtype, device=precoder.device)
        steps = torch.stack([units, 1j * units], 1).view(-1, *precoder.shape[1:])
        of_sending, of_filters = self._parts(self._along(precoder.unsqueeze(1), steps))
        (filters, beams), users = self._matrices(precoder), (precoder.shape[1], -1)
        filtered, sent = (filters @ received).unflatten(-1, users), (received @ beams).unflatten(-2, users)
        by_beams = torch.einsum("brjm,bpjmd->bprdj", filtered, self.whole.beams(of_sending))
        return by_beams.flatten(2) + torch.einsum("bpkda,bkac->bpdkc", of_filters, sent).flatten(2)

    def concavity(self, gains: Tensor, slopes: Tensor) -> Tensor:
        """A unit vector bends by the worth of the gains that it scales."""
        worth, whole = (slopes * gains).real, self.whole
        of_sending = worth.sum(1).unflatten(-1, (whole.streams, -1)).sum(1).unsqueeze(-1)
        of_filters = worth.sum(2).unflatten(-1, (whole.streams, -1)).mT.repeat_interleave(whole.antennas, -1)
        each = torch.cat([of_sending.expand(-1, -1, whole.sending * whole.streams + 1), of_filters], -1)
        return each.flatten(1).repeat_interleave(2, -1)

    def to_whole(self, precoder: Tensor) -> Tensor:
        """Without the filters."""
        return self._parts(precoder)[0]

    @torch.no_grad()
    def from_whole(self, received: Tensor, precoder: Tensor) -> Tensor:
        """With each pair's beams turned so that its streams do not mix, the strongest first, and with MMSE filters."""
        whole, h, precoder = self.whole, received.to(torch.complex128), precoder.to(torch.complex128)
        unused = precoder[..., -1:].abs().clamp_min(NUDGE)

        def filtered(beams: Tensor) -> tuple[Tensor, Tensor]:
            gains = h @ whole.side_by_side(beams)
            signal = own_blocks(gains, whole.antennas)[..., : whole.streams]
            return signal, torch.linalg.solve_ex(whole.covariances(gains)[2], signal).result.mH

        signal, filters = filtered(beams := whole.beams(precoder))
        beams = beams @ torch.linalg.eigh((filters @ signal).nan_to_num(0, 0, 0)).eigenvectors.flip(-1)
        beams = beams + 1e-6 * torch.eye(*beams.shape[-2:], device=h.device)
        filters = on_spheres(filtered(beams)[1].nan_to_num(0, 0, 0) + 1e-15)
        sending = on_spheres(torch.cat([beams.flatten(-2), unused], -1))
        return torch.cat([sending, filters.flatten(-2)], -1).to(received.dtype)

    def _parts(self, precoder: Tensor) -> tuple[Tensor, Tensor]:
        """The whole model's rows, and the filters `[..., K, D, A]`."""
        count = self.whole.streams * self.whole.antennas
        return precoder[..., :-count], precoder[..., -count:].unflatten(-1, (self.whole.streams, -1))

    def _along(self, precoder: Tensor, change: Tensor) -> Tensor:
        sending, filters = map(along_spheres, self._parts(precoder), self._parts(change))
        return torch.cat([sending, filters.flatten(-2)], -1)

    def _matrices(self, precoder: Tensor) -> tuple[Tensor, Tensor]:
        """The filters `[..., D K, K A]` and the beams `[..., K M, D K]` of all pairs together."""
        sending, filters = self._parts(precoder)
        return _spread(filters.mT).mT, _spread(self.whole.beams(sending))


def _spread(blocks: Tensor) -> Tensor:
    """`[..., K, X, D]` as `[..., K X, D K]`, with zeros between the pairs."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-1).flatten(-2).flatten(-3, -2)


def _gathered(matrix: Tensor, users: int) -> Tensor:
    """The inverse of `_spread`."""
    return matrix.unflatten(-1, (-1, users)).unflatten(-3, (users, -1)).diagonal(dim1=-4, dim2=-1).movedim(-1, -3)
