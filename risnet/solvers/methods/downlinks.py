"""The methods for a downlink. In its dual uplink the precoder follows the phases, so L-BFGS works at any SNR."""

from typing import cast

import torch
from torch import Tensor

from risnet.objectives.rates import MIN_RATE, SUM_RATE
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.core.pool import Pool, under_weights
from risnet.solvers.core.search import Search, Step, in_view
from risnet.solvers.downlink.best_precoder import BestPrecoder, other_precoders
from risnet.solvers.methods.method import ROUGH, Method, cooling
from risnet.systems.amplified import AmplifiedLinks
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.uplink import max_min_precoder

LEFT_OUT = 0.01  # the weight of a user whom an initial point is not for
STRONG_RATE = 8.0  # bit/s/Hz of a stream; from there on, amplifiers give their best sum near level rates
WORTH_RELIEF = 0.5  # the share of the amplifiers' load that another precoder must get below, to be worth a try


class ForDownlink(Method):
    """For the sum rate or the minimum rate."""

    def scouts(self, search: Search, count: int, seed: int) -> Pool:
        """A later pool also favours each user in turn.

        In a crowd, a user's mean rate over shared channels is highest if it leaves some of them to the others.
        """
        links, pool = search.links, super().scouts(search, count, seed)
        if seed and self.objective.uses_weights:
            return pool + under_weights(search, _in_turn(links, served=1, shift=0), self.first_steps())
        if seed and links.shared and links.is_crowded:
            turns = _in_turn(links, served=max(1, links.senders // links.model.antennas), shift=1)
            taking_turns = under_weights(search, turns, LBFGS(SUM_RATE, 100, ROUGH / 10))
            return (pool + taking_turns).after(self.rough())
        return pool

    def is_a_compromise(self, search: Search) -> Tensor:
        return super().is_a_compromise(search) | self.links.is_crowded

    def finish(self, search: Search, steps: int, tolerance: float) -> None:
        ascent = cooling(self.objective, steps, tolerance)
        if self.levelling() and tolerance > ROUGH / 10:  # the exact precoder does the work of the cold steps
            ascent = [LBFGS(self.objective, min(steps, 40), tolerance, temperature=0.04)]
        search.improve(in_view(self.dual, *ascent), *self.levelling())

    def settle(self, search: Search) -> None:
        """In a crowd, some streams must be wholly silent. Under a shared setting, a channel may serve other users."""
        if self.links.is_crowded:
            search.improve(BestPrecoder(self.objective))
        elif self.links.shared and self.objective.uses_weights:
            search.improve(other_precoders)

    def levelling(self) -> list[Step]:
        is_exact = self.objective == MIN_RATE and self.links.are_within(Feature.DOWNLINK | Feature.OTHER_SURFACE)
        return [_level_exactly] if is_exact else []


class ForAmplifiers(ForDownlink):
    """For an active surface. The dual uplink does not see how the precoder loads the amplifiers."""

    def finish(self, search: Search, steps: int, tolerance: float) -> None:
        super().finish(search, steps, tolerance)
        level = cooling(MIN_RATE, steps, tolerance / 10, patience=20)  # level rates leave only short steps
        ascent = level if self.objective == MIN_RATE else cooling(self.objective, steps, tolerance)
        search.improve(*ascent)
        search.improve(_jump_to_relief, *ascent, where=_relieved(search)[1] < WORTH_RELIEF)
        if ascent is not level:
            rates = search.links.rates(search.best.point).flatten(1).mean(-1) / self.links.model.antennas
            roughly_level = in_view(self.dual, LBFGS(MIN_RATE, 40, tolerance, temperature=0.03))
            search.improve(roughly_level, level[0], *ascent, where=(rates > STRONG_RATE) & (self.links.users > 1))


class ForLeastPower(Method):
    """The precoder follows from the setting."""

    def finish(self, search: Search, steps: int, tolerance: float) -> None:
        """Under a shared setting, each channel's limit on the power becomes ever harder."""
        harder = [LBFGS(self.objective, steps, tolerance, temperature=heat) for heat in (5e-3, 5e-4)]
        ascent = cooling(self.objective, steps, tolerance) + (harder if self.links.shared else [])
        search.improve(in_view(self.dual, *ascent))


def _in_turn(links: Links, served: int, shift: int) -> Tensor:
    """`[B, K, ..., K]`: weights under which only so many users matter, from each of the K on.

    From one shared channel to the next, they move on by `shift`.
    """
    users, channels = (torch.arange(count, device=links.device) for count in (links.users, links.channels))
    places = (users - users.view(-1, 1, 1) - shift * channels.unsqueeze(-1)) % links.users
    factors = torch.where(places < served, 1, LEFT_OUT).view(-1, *links.weights.shape[1:])
    return links.weights.unsqueeze(1) * factors


def _level_exactly(search: Search) -> None:
    links = search.links
    setting = links.split(search.best.point)[0]
    search.jump(links.point(setting, max_min_precoder(links.received(setting))))


def _relieved(search: Search) -> tuple[Tensor, Tensor]:
    return cast(AmplifiedLinks, search.links).relieved(search.best.point)


def _jump_to_relief(search: Search) -> None:
    search.jump(_relieved(search)[0])
