"""A channel that is known only as it was some time ago."""

from typing import NamedTuple

from risnet.support.checks import whole
from risnet.systems.system import System, check_alike, check_channel

MOST_PAST = 16  # channels that are kept of the time before


class Aged(NamedTuple):
    """Neither has a time axis."""

    seen: System  # the newest that is known, which remembers its `past` and its `age`
    present: System


def with_age(channel: System, age: int, known: System | None = None) -> Aged:
    """Split a channel that has a time axis into what is known `age` intervals late, and its last time.

    Every solver takes the first as the stale channel that it is. A `LinearPredictor` or a `LearnedPredictor` also reads
    its `past`. `known` is an estimate of the whole channel, if the past is not known exactly either.

    >>> import risnet
    >>> seen, present = with_age(risnet.Scenario(2, 8, times=6).sample(5, generator=0), 2)
    >>> present.batch_shape, seen.past.batch_shape
    (torch.Size([5]), torch.Size([5, 4]))
    """
    check_channel(channel)
    if (axis := channel.named_axes.get("time")) is None:
        raise ValueError("an age needs a channel with a time axis; give the scenario times=, or name that axis 'time'")
    times = channel.batch_shape[axis]
    if whole("age", age) >= times:
        raise ValueError(f"age={age} needs more than that many times, but the channel has {times}")
    check_alike("known", known, channel)
    known, before, newest = channel if known is None else known, [slice(None)] * axis, times - 1 - age
    past = known[(*before, slice(max(0, newest + 1 - MOST_PAST), newest + 1))].with_axes()
    last = len(channel.batch_shape) - 1
    seen = known[(*before, newest)]._replace(past=past._map(lambda part: part.movedim(axis, last)), _age=age)
    return Aged(seen, channel[(*before, times - 1)])
