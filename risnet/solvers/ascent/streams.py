"""Local methods for pairs with several antennas, which work on their streams. See `systems/filtered_streams.py`."""

import math
from dataclasses import replace

from torch import Tensor

from risnet.objectives.objective import Objective
from risnet.solution import History, Solution
from risnet.solvers.ascent.gauss_newton import AscentState
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.core.chunks import chunk_size_of, in_chunks
from risnet.solvers.core.stage import ANY_SYSTEM, Stage
from risnet.solvers.initializers import fixed_answer
from risnet.support.batching import map_tensors
from risnet.systems.links import Links
from risnet.systems.rates import rates_of

MOST_GAINS = 150  # of the streams on all shared channels, that a Gauss-Newton step looks at
STIFF_SNR = 2000.0  # of a receiver that has the surface to itself; above it, L-BFGS stops well short of the optimum


class OnStreams(Stage):
    """Run `stage` on the form of the links in which each stream is a pair."""

    systems, universal = ANY_SYSTEM, True

    def __init__(self, stage: Stage) -> None:
        super().__init__()
        self.stage = stage

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        streams = as_streams(links)
        start = None if start is None else point_of_streams(links, start)

        def back(point: Tensor) -> Tensor:
            setting, precoder = streams.split(point)
            return links.point(setting, links.model.as_streams().to_whole(precoder))

        with History.keeping_paths(history):
            found = self.stage.solve(streams, start, history)
        return found.rescored(links, back).at(back(found.point))


def has_streams(links: Links) -> bool:
    """Whether they have that form."""
    return links.model.as_streams() is not None


def as_streams(links: Links) -> Links:
    """The links in that form."""
    model = links.model.as_streams()
    return replace(links, model=model, weights=links.weights.tile(model.streams_of_a_user), origin=None)


def point_of_streams(links: Links, point: Tensor) -> Tensor:
    """A point of the links in that form, which has the same rates."""
    setting, precoder = links.split(point)
    return as_streams(links).point(setting, links.model.as_streams().from_whole(links.received(setting), precoder))


def few_channels(links: Links) -> int:
    """How many shared channels a Gauss-Newton step can afford. Its cost grows with their cube."""
    return max(2, MOST_GAINS // as_streams(links).users ** 2)


def is_above(links: Links, snr: float) -> Tensor:
    """`[B]`: whether a typical receiver would have more than that SNR, if it had the surface to itself."""
    return 2 * links.strongest().clamp_min(1e-6).log().mean(-1) > math.log(snr)


def stream_steps(
    links: Links, objective: Objective, steps: int, tolerance: float, continuation: int = 0, cold: bool = False
) -> Stage:
    """Gauss-Newton steps, until a few gain less than `tolerance`, in bit/s/Hz of the sum rate.

    In those of a `continuation`, all streams count alike. The minimum rate is a soft one, unless it is to be `cold`.
    """
    if not objective.is_fair:
        return OnStreams(GaussNewtonAscent(steps, continuation, first_noise=10, tolerance=tolerance))
    first = (10, 2) if continuation else (1, 0.3)  # the noise and the temperature
    schedule = continuation or 6, *first, 0.005 if cold else 0.1, tolerance / 10
    return OnStreams(_StreamsMaxMin(links.model.as_streams().streams_of_a_user, steps, *schedule))


class _StreamsMaxMin(SmoothedMaxMin):
    """For users whose rate is the sum over so many `streams`."""

    def __init__(self, streams: int, *settings: float) -> None:
        super().__init__(*settings)  # type: ignore[arg-type]
        self.streams = streams

    def progress(self, state: AscentState) -> Tensor:
        return state.links.mean(rates_of(state.gains)).unflatten(-1, (self.streams, -1)).sum(1).amin(-1)


class OnPrecoders(Stage):
    """Keep the setting, and run `stage` for the precoders.

    Shared channels go one by one, except that a few stay together where a fair `objective` counts their mean rates.
    """

    systems, universal = ANY_SYSTEM, True

    def __init__(self, stage: Stage, objective: Objective) -> None:
        super().__init__()
        self.stage, self.objective = stage, objective

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        setting, precoder = links.split(start)
        last = int(links.shared and not (self.objective.is_fair and links.channels <= few_channels(links)))
        alone = Links.of_received(links.received(setting).flatten(0, last), links.weights.flatten(0, last), links.model)
        first = alone.point(setting.new_ones(len(alone), 1), precoder.flatten(0, last))

        def some(part: slice) -> Solution:
            return self.stage.solve(map_tensors(lambda rows: rows[part], alone), first[part], False)

        found = alone.split(in_chunks(some, len(alone), chunk_size_of(alone)).point)[1]
        return fixed_answer(links, links.point(setting, found.reshape(precoder.shape)), history)
