"""Work out what each axis of a file's variables means, or say why that cannot be done."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from risnet.support.errors import warn
from risnet.support.limits import MAX_USERS

Words = tuple[str, ...]
Shape = tuple[int, ...]
Order = Mapping[str, Words]  # each role's axes in our own order, after the sample axes
Axes = str | Mapping[str, str] | None

PAIR_AXES: Order = {
    "tx": ("user", "element"),
    "rx": ("user", "element"),
    "cascaded": ("receiver", "transmitter", "element"),
    "direct": ("receiver", "transmitter"),
    "power": ("user",),
    "noise": ("user",),
}
DOWNLINK_AXES: Order = {
    "tx": ("antenna", "element"),
    "rx": ("user", "element"),
    "cascaded": ("user", "antenna", "element"),
    "direct": ("user", "antenna"),
    "power": (),
    "noise": ("user",),
}
MIMO_AXES: Order = {
    **DOWNLINK_AXES,
    "rx": ("user", "user_antenna", "element"),
    "cascaded": ("user", "user_antenna", "antenna", "element"),
    "direct": ("user", "user_antenna", "antenna"),
}
MIMO_PAIR_AXES: Order = {
    **PAIR_AXES,
    "tx": ("user", "antenna", "element"),
    "rx": ("user", "user_antenna", "element"),
    "cascaded": ("receiver", "transmitter", "user_antenna", "antenna", "element"),
    "direct": ("receiver", "transmitter", "user_antenna", "antenna"),
}
NAMED = ("draw", "time", "subcarrier")  # sample axes with a name of their own. They follow the others, in this order
SAMPLES = ("sample", *NAMED)
LEVELS = ("power", "noise")
MAIN = ("tx", "rx", "cascaded")
USERS, GRID = ("user", "receiver", "transmitter"), ("row", "column")
# What a word means for a role that has no axis of that name.
STAND_INS = {
    "transmitter": ("antenna", "user"),
    "receiver": ("user",),
    "user": ("antenna",),
    "antenna": ("user",),
}


class DisagreementError(ValueError):
    """No reading of the shapes is consistent."""


@dataclass(frozen=True)
class Layout:
    """One reading of a variable: a word and a size for each axis, and the axes that it is to have in the end."""

    words: Words
    shape: Shape
    order: Words

    def sizes(self, *words: str) -> Shape:
        return tuple(size for word, size in zip(self.words, self.shape, strict=True) if word in words)

    def size(self, word: str) -> int:
        """Of one axis of `order`; 1 if the variable leaves it out."""
        return math.prod(self.sizes(word, *GRID * (word == "element")))

    @property
    def samples(self) -> Shape:
        """The sample axes that are longer than 1."""
        return tuple(size for size in self.sizes("sample") if size != 1)

    def arrange(self, array: np.ndarray, batch: Shape, named: Mapping[str, int]) -> np.ndarray:
        """The array in our order: with the sample axes `batch` and the `named` ones, or with none if all share it."""
        array, words = array.reshape(self.shape), self.words
        if "part" in words:
            real, imaginary = np.moveaxis(array, words.index("part"), 0)
            array, words = real + 1j * imaginary, tuple(word for word in words if word != "part")
        order = (*SAMPLES, *self.order, *GRID)
        array = array.transpose(sorted(range(len(words)), key=lambda axis: order.index(words[axis])))
        own = batch if math.prod(self.sizes("sample")) == math.prod(batch) else ()
        sizes = tuple(map(self.size, self.order))
        if named:
            array = array.reshape((*own, *map(self.size, named), *sizes))
            return np.array(np.broadcast_to(array, (*batch, *named.values(), *sizes)), order="C")
        return np.array(array.reshape((*own, *sizes)), order="C", copy=None)


class Reading(dict[str, Layout]):
    """A layout for each role."""

    def size(self, *words: str) -> int:
        """Of the first axis with one of these words."""
        return next((x.size(word) for x in self.values() for word in x.order if word in words), 1)

    @property
    def batch(self) -> Shape:
        """The sample axes, from the hop that has them."""
        hops = (layout for role, layout in self.items() if role in MAIN)
        return max(hops, key=lambda x: (len(x.samples), len(x.sizes("sample")))).sizes("sample")

    @property
    def named(self) -> dict[str, int]:
        """The sizes of the draws, times and subcarriers, where a variable has them."""
        found = (word for word in NAMED if any(word in layout.words for layout in self.values()))
        return {word: max(layout.size(word) for layout in self.values()) for word in found}

    @property
    def consistent(self) -> bool:
        if any(x.size(word) not in (1, size) for x in self.values() for word, size in self.named.items()):
            return False
        for role, layout in self.items():
            for word in layout.order:
                expected = self.size(*USERS) if word in USERS else self.size(word)
                if layout.size(word) not in (expected, 1 if role in LEVELS else expected):
                    return False
        return {layout.samples for layout in self.values()} <= {(), tuple(size for size in self.batch if size != 1)}


def resolve(shapes: Mapping[str, Shape], axes: Axes, order: Order, matlab: bool, own_batch_axes: int | None) -> Reading:
    """The one reading of the variables `shapes`, by role, that agrees with `axes`.

    `own_batch_axes` is the number of sample axes if the file defaults to our order, else None.
    """
    stated = _stated(shapes, axes, order)
    ours = own_batch_axes is not None and all(
        words == ("sample",) * words.count("sample") + order[role] for role, words in stated.items() if role in MAIN
    )
    options, named = {}, tuple(word for word in NAMED if any(word in words for words in stated.values()))
    for role, shape in shapes.items():
        if role in stated:
            options[role] = [_fit(role, stated[role], shape, order[role], matlab)]
        elif ours and role not in LEVELS:
            samples = own_batch_axes if matlab else max(len(shape) - len(order[role]), 0)
            options[role] = [_fit(role, ("sample",) * (samples or 0) + order[role], shape, order[role], matlab)]
        else:
            options[role] = list(_guesses(role, shape, order[role], ours, named))

    readings = _readings(options)
    for role in (role for role, words in stated.items() if len(shapes[role]) == len(words) - words.count("sample")):
        shared = Layout(tuple(word for word in stated[role] if word != "sample"), shapes[role], order[role])
        readings = readings or _readings(options | {role: [shared]})  # MATLAB did not drop its last axis after all
    if len(readings) == 1:
        return readings[0]
    if not readings:
        known = [
            f"{role} as '{' '.join(found[0].words)}'"
            for role, found in options.items()
            if len(found) == 1 and found[0].words
        ]
        raise DisagreementError(
            "the shapes do not agree on K, N and the samples" + (f", reading {', '.join(known)}" if known else "")
        )
    possible = [reading for reading in readings if reading.size(*USERS) <= MAX_USERS] or readings
    varying = [role for role in options if role in stated or role in MAIN or len({r[role] for r in possible}) > 1]
    choices = "; ".join(_suggestion(reading, varying) for reading in possible[:24])
    raise ValueError(f"the shapes do not settle the axes, so give one of: {choices}")


def _readings(options: Mapping[str, list[Layout]]) -> list[Reading]:
    readings: dict[tuple[Words, ...], Reading] = {}
    for layouts in product(*options.values()):
        reading = Reading(zip(options, layouts, strict=True))
        if reading.consistent:
            # Readings that differ only in axes of size 1 give the same numbers.
            key = tuple(tuple(w for w, size in zip(x.words, x.shape, strict=True) if size != 1) for x in layouts)
            readings.setdefault(key, reading)
    return list(readings.values())


def _stated(shapes: Mapping[str, Shape], axes: Axes, order: Order) -> dict[str, Words]:
    if isinstance(axes, Mapping):  # one string serves both hops, so only a dict's words are each hop's own
        _refuse_overruling(axes, order)
    if isinstance(axes, str):
        foreign = {"tx": "user_antenna", "rx": "antenna" if order is MIMO_PAIR_AXES else "$"}  # the other hop's word
        axes = {role: re.sub(rf"\b{foreign.get(role, '$')}\b", "", axes) for role in shapes if role in MAIN}
    if not isinstance(axes, Mapping | None):
        raise ValueError(f"axes must be a string such as 'sample user element', or a dict of them; got {axes!r}")
    stated = {}
    for role, text in (axes or {}).items():
        if role not in shapes:
            raise ValueError(f"axes has an entry for '{role}', but what is being read is {', '.join(shapes)}")
        typed = str(text).lower().replace(",", " ").split()
        words = tuple(next((w for w in (word, *STAND_INS.get(word, ())) if w in order[role]), word) for word in typed)
        named = [word for word in words if word != "sample"]
        elements = sorted(word for word in named if word in ("element", *GRID))
        known = set(named) <= {*order[role], *GRID, *NAMED, "part"} and len(set(named)) == len(named)
        if not known or elements not in ([["element"], sorted(GRID)] if role in MAIN else [[]]):
            wanted = " ".join(("sample", *order[role]))
            raise ValueError(f"the axes of {role} must be an order of '{wanted}', got '{text}'")
        stated[role] = words
    return stated


def _refuse_overruling(axes: Mapping[str, str], order: Order) -> None:
    """Users are not antennas: those of a base station cooperate, and share its power."""
    tx, rx = (re.findall(r"\w+", str(axes.get(role)).lower()) for role in ("tx", "rx"))
    if order is MIMO_PAIR_AXES and "antenna" in rx:
        raise ValueError("axes puts 'antenna' on rx, but that is a transmitter's; write 'user_antenna'")
    if "antenna" in rx and "antenna" not in tx and "user" not in rx:
        raise ValueError(
            "axes puts 'antenna' on rx, as for an uplink, and uplinks are not served. "
            "For the downlink on the same paths, swap tx and rx"
        )
    if "antenna" in rx:
        raise ValueError("axes puts 'antenna' on rx, but that is a base station's; write 'user' or 'user_antenna'")
    if "antenna" in tx and "antenna" not in order["tx"]:
        raise ValueError("axes puts 'antenna' on tx, but downlink is false; for pairs, write 'user'")
    if "user" in tx and "user" not in order["tx"]:
        warn("axes puts 'user' on tx, yet the file is read as a downlink, whose senders are a base station's antennas")


def are_pairs_with_arrays(axes: Axes, downlink: bool | None) -> bool:
    """Whether `axes` gives antennas to each transmitter. One string serves both hops, so it needs `downlink=False`."""
    if not isinstance(axes, Mapping):
        return downlink is False and "antenna" in str(axes).lower()
    tx, rx, cascaded = (set(re.findall(r"\w+", str(axes.get(role)).lower())) for role in MAIN)
    has_many = bool(tx & {"user", "transmitter"} and ("antenna" in tx or "user_antenna" in rx))
    return not downlink and (has_many or {"transmitter", "antenna"} <= cascaded)


def unflattened(shape: Shape, text: str, sizes: Mapping[str, int]) -> Shape:
    """The shape that the words of `text` stand for, if one axis holds several of them, whose `sizes` are known."""
    words = text.lower().replace(",", " ").split()
    for extra in range(max(len(words) - len(shape), 1), len(words)):
        for first in range(len(words) - extra):
            own = [sizes.get(word, 0) for word in words[first : first + extra + 1]]
            at = first + (len(shape) == 2 and len(words) - extra == 1 and shape[0] == 1)  # a row, as MATLAB has it
            if at < len(shape) and math.prod(own) == shape[at] and max(own) < shape[at]:
                return (*shape[:at], *own, *shape[at + 1 :])
    return shape


def _fit(role: str, words: Words, shape: Shape, order: Words, matlab: bool) -> Layout:
    """Match words to a shape, allowing for the axes of size 1 that files add or leave out."""
    fitted, long = shape, tuple(size for size in shape if size != 1)
    if len(shape) > len(words) == len(long):  # a vector, a cell of them, or a simulator's unused axes
        fitted = long
    elif matlab:  # it drops trailing axes of size 1, yet gives every array at least two
        while len(fitted) > len(words) and fitted[-1] == 1:
            fitted = fitted[:-1]
        fitted += (1,) * (len(words) - len(fitted))
    elif len(shape) == len(words) - 1 and "sample" in words:  # a single drop
        at = words.index("sample")
        fitted = (*shape[:at], 1, *shape[at:])
    elif role in LEVELS and not long:
        fitted = (1,) * len(words)
    if len(fitted) != len(words):
        hint = "; write 'sample' for each axis of size 1 that has no other word" * (len(shape) > len(words) > len(long))
        raise ValueError(f"{role} has the shape {list(shape)}, which does not fit the axes '{' '.join(words)}'{hint}")
    layout = Layout(words, fitted, order)
    if layout.sizes("part") not in ((), (2,)):
        raise ValueError(f"the 'part' axis of {role} must have size 2, for the real and imaginary parts")
    return layout


def _guesses(role: str, shape: Shape, order: Words, ours: bool, named: Words) -> Iterator[Layout]:
    long = tuple(size for size in shape if size != 1)
    if named:  # any of its long axes may be missing; `consistent` finds those that must not be
        yield from (Layout(words, long, order) for words in permutations(("sample", *named, *order), len(long)))
    elif role in LEVELS and ours and long:  # our own MATLAB files store the levels in full, at least as a row
        yield Layout(("sample",) * (len(shape) - len(order)) + order, shape, order)
    elif role in LEVELS or (role == "direct" and len(long) < 2):
        yield from (Layout(words, long, order) for words in permutations(("sample", *order), len(long)))
    elif len(shape) - len(order) in (0, 1):
        yield from (Layout(words, shape, order) for words in permutations(("sample", *order)[-len(shape) :]))
    elif len(shape) == len(order) + 2 and role in MAIN:
        options = permutations(("sample", "part", *order))
        yield from (Layout(words, shape, order) for words in options if shape[words.index("part")] == 2)


def _suggestion(reading: Reading, roles: list[str]) -> str:
    texts = {role: " ".join(reading[role].words) for role in roles}
    simple = len(set(texts.values())) == 1 and all(role in MAIN for role in texts)
    value = f'"{texts[roles[0]]}"' if simple else "{" + ", ".join(f'"{r}": "{t}"' for r, t in texts.items()) + "}"
    antennas = f"M={reading.size('antenna')}, " * ("antenna" in reading[roles[0]].order)
    return f"axes={value} ({antennas}K={reading.size(*USERS)}, N={reading.size('element')})"
