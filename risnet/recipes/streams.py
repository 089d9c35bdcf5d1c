"""The parts of the continuous recipe for pairs with several antennas.

Steps on the sum rate give up a stream as soon as it interferes, long before the surface has learned to null it. So in
the first steps all streams count alike. Where not all of them can be served, other initial points follow.
"""

from dataclasses import replace

from torch import Tensor, nn

from risnet.objectives.objective import Objective
from risnet.objectives.rates import MIN_RATE
from risnet.recipes.ascents import BITS_PER_SHARE, FINE, MOST_STEPS, ROUGH, cooling
from risnet.solution import Solution
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.streams import (
    STIFF_SNR,
    OnPrecoders,
    OnStreams,
    as_streams,
    few_channels,
    has_streams,
    is_above,
    point_of_streams,
    stream_steps,
)
from risnet.solvers.composition.high_snr import AtModerateSNR, AtSNR
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import BestOf, Multistart
from risnet.solvers.composition.stand_ins import FEW, MANY, OnFewChannels
from risnet.solvers.core.modules import run_converted
from risnet.solvers.core.search import Search, Step
from risnet.solvers.core.stage import Composite, Stage
from risnet.systems.links import Links

MODEST_SNR = 100.0  # of a receiver that has the surface to itself; at this one, gradient steps still find nulls
GIVEN_UP = 0.25  # of the mean rate of a stream
MANY_GIVEN_UP = 0.19  # of all streams; from there on, the choice among them is worth a search
STARTS_TIMES_STREAMS = 24  # of each of the two kinds of other initial point

ALL_ALIKE = OnFewChannels(AtSNR(OnStreams(LBFGS(MIN_RATE, 16, patience=16, temperature=1.0)), MODEST_SNR), MANY)


def start_streams(search: Search) -> None:
    """Find a good local optimum, and go a part of the way to it."""
    links, objective, is_stiff = search.links, search.objective, is_above(search.links, STIFF_SNR)
    short = AtModerateSNR(LBFGS(objective, 32, patience=32, temperature=0.1), None)
    search.run(ALL_ALIKE)
    search.run(short, where=~is_stiff)
    search.run(_newton(links, objective, 16, ROUGH, continuation=6), where=is_stiff)
    if links.channels > few_channels(links):  # those steps have seen only a few of the channels
        search.improve(
            ALL_ALIKE,
            short,
            OnPrecoders(_newton(links.thinned(1), objective, 16, ROUGH), objective),
            where=is_stiff,
            afresh=True,
        )
    if links.users == 1:
        return
    must_choose, is_weak = _gives_up_streams(search), ~is_above(links, MODEST_SNR)
    starts = Pipeline(OnFewChannels(Multistart(short, 4, objective), 2 * FEW), *[short] * links.shared)
    search.improve(starts, where=must_choose & (is_weak | links.shared), afresh=True)
    search.improve(_newton(links, objective, 20, ROUGH), where=must_choose & ~is_weak, afresh=True)


def finish_streams(search: Search, tolerance: float) -> None:
    """Go on, until a few steps gain less than that share."""
    links, objective = search.links, search.objective
    by_newton = is_above(links, STIFF_SNR) | (not links.shared and (objective.is_fair or tolerance < FINE))
    search.improve(_newton(links, objective, 100, tolerance), where=by_newton)
    search.improve(cooling(objective, MOST_STEPS // 2, tolerance), where=~by_newton | links.shared)


def try_other_streams(search: Search, finish: Step) -> None:
    """Where many streams are given up, another choice may be better."""
    links, objective = search.links, search.objective
    if links.users == 1:
        return
    count = min(max(STARTS_TIMES_STREAMS // as_streams(links).users, 2), 6)
    kinds = (stream_steps(links, objective, 24, BITS_PER_SHARE * ROUGH, continuation) for continuation in (0, 10))
    starts = (Multistart(AtModerateSNR(kind, None), count, objective, seed) for seed, kind in enumerate(kinds, 2))
    best = OnFewChannels(BestOf(*starts, objective=objective), few_channels(links))
    search.improve(best, finish, where=_gives_up_streams(search) & is_above(links, MODEST_SNR), afresh=True)


def whole_search(links: Links, objective: Objective) -> Stage:
    """From any initial point to near a local optimum, with each of the two kinds of first step."""
    onward = _newton(links, objective, 60, FINE)
    return BestOf(
        onward, Pipeline(ALL_ALIKE, _newton(links, objective, 16, ROUGH, continuation=6), onward), objective=objective
    )


def new_precoders(links: Links, objective: Objective, afresh: bool) -> Stage:
    """For a setting that has jumped. Going `afresh`, it also tries to serve the streams that were given up."""
    steps = [_newton(links.thinned(1), objective, 20, ROUGH, continuation) for continuation in (0, 6)[: 1 + afresh]]
    return OnPrecoders(BestOf(*steps, objective=objective), objective)


def _newton(links: Links, objective: Objective, steps: int, tolerance: float, continuation: int = 0) -> Stage:
    """At any SNR. Of many shared channels a few set the surface, and then each one gets its own precoder."""
    cold, bits = tolerance < ROUGH, BITS_PER_SHARE * tolerance
    whole = AtModerateSNR(
        stream_steps(links, objective, steps, bits, continuation, cold),
        stream_steps(links, objective, 20, 0.05, cold=cold),
    )
    if links.channels <= few_channels(links):
        return whole
    return BestOf(
        OnPrecoders(whole, objective),
        Pipeline(OnFewChannels(whole, few_channels(links)), OnPrecoders(whole, objective)),
        objective=objective,
    )


def _gives_up_streams(search: Search) -> Tensor:
    rates = as_streams(search.links).rates(point_of_streams(search.links, search.best.point))
    is_given_up = rates < GIVEN_UP * rates.mean(-1, keepdim=True)
    share = is_given_up.flatten(1).to(rates).mean(-1)
    return share > MANY_GIVEN_UP * ~is_above(search.links, STIFF_SNR)  # at a high SNR, even one is worth much


def have_single_antennas(links: Links) -> bool:
    """Whether these are the paper's pairs, but with power control."""
    return has_streams(links) and links.direct.shape[-2:] == (links.users, links.users)


class AtFullPower(Composite):
    """Run `stage` on such links as the plain pairs that they are if every transmitter uses all of its power."""

    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.stage = stage

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        pairs = replace(links.of(links.channel().by_antenna()), controls=links.controls).on(links.geometry)
        all_power = links.direct.new_tensor([1, 0]).expand(*links.weights.shape, -1)
        return run_converted(self.stage, pairs, None, history, links, lambda v: links.point(v, all_power))
