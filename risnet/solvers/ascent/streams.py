"""Steps for pairs with several antennas, which work on their streams. See `systems/filtered_streams.py`."""

from risnet.objectives.objective import Objective
from risnet.objectives.rates import MIN_RATE
from risnet.solution import Solution
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.core.chunks import chunk_size_of, in_chunks
from risnet.solvers.core.search import Search, Step, in_view
from risnet.solvers.core.views import at_snr, streams
from risnet.support.batching import map_tensors
from risnet.systems.links import Links

MOST_GAINS = 150  # of the streams on all shared channels, that a Gauss-Newton step looks at


def all_streams_alike(search: Search) -> None:
    """Cheap first steps, which serve every stream. They are taken at an SNR at which a gradient still finds nulls."""
    modest = at_snr(search.links, 100).then(streams)
    with search.within(modest) as inner:
        inner.run(LBFGS(MIN_RATE, 16, patience=16, temperature=1.0))


def affordable_channels(links: Links) -> int:
    """How many shared channels a Gauss-Newton step on the streams can afford. Its cost grows with their cube."""
    return max(2, MOST_GAINS // streams(links).links.users ** 2)


def stream_steps(objective: Objective, steps: int, tolerance: float, continuation: int = 0, cold: bool = False) -> Step:
    """Gauss-Newton steps, until a few gain less than `tolerance`, in bit/s/Hz of the sum rate.

    In those of a `continuation`, all streams count alike. The minimum rate is a soft one, unless it is to be `cold`.
    """
    if not objective.is_fair:
        return in_view(streams, GaussNewtonAscent(steps, continuation, first_noise=10, tolerance=tolerance))
    noise, temperature = (10, 2) if continuation else (1, 0.3)

    def level(search: Search) -> None:
        ascent = SmoothedMaxMin(steps, continuation or 6, noise, temperature, 0.005 if cold else 0.1, tolerance / 10)
        ascent.streams = search.links.model.streams_of_a_user
        search.run(ascent)

    return in_view(streams, level)


def for_the_precoders(*steps: Step) -> Step:
    """Keep the setting, and take the steps for the precoders.

    Shared channels go one by one, except that a few stay together where a fair objective counts their mean rates.
    """

    def step(search: Search) -> None:
        links = search.links
        setting, precoder = links.split(search.best.point)
        stay_together = search.objective.is_fair and links.channels <= affordable_channels(links)
        last = int(links.shared and not stay_together)
        alone = Links.of_received(links.received(setting).flatten(0, last), links.weights.flatten(0, last), links.model)
        first = alone.point(setting.new_ones(len(alone), 1), precoder.flatten(0, last))

        def some(part: slice) -> Solution:
            return Search(map_tensors(lambda rows: rows[part], alone), search.objective, False, first[part]).run(*steps)

        found = alone.split(in_chunks(some, len(alone), chunk_size_of(alone)).point)[1]
        search.jump(links.point(setting, found.reshape(precoder.shape)))

    return step
