"""Work out what each axis of a file's variables means, or say why that cannot be done."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from risnet.channels.limits import MAX_USERS

Words = tuple[str, ...]
Shape = tuple[int, ...]

# Each role's axes in our own order, after the sample axes.
ORDER: dict[str, Words] = {
    "tx": ("user", "element"),
    "rx": ("user", "element"),
    "cascaded": ("receiver", "transmitter", "element"),
    "direct": ("receiver", "transmitter"),
    "power": ("user",),
    "noise": ("user",),
}
LEVELS = ("power", "noise")
MAIN = ("tx", "rx", "cascaded")
SYNONYMS = {"tx": {"transmitter": "user"}, "rx": {"receiver": "user"}}


@dataclass(frozen=True)
class Layout:
    """One reading of a variable: a word and a size for each axis."""

    words: Words
    shape: Shape

    def sizes(self, *words: str) -> Shape:
        return tuple(size for word, size in zip(self.words, self.shape, strict=True) if word in words)

    @property
    def users(self) -> Shape:
        return self.sizes("user", "receiver", "transmitter")

    def arrange(self, array: np.ndarray, role: str) -> np.ndarray:
        """The array in our order."""
        array, words = array.reshape(self.shape), self.words
        if "part" in words:
            real, imaginary = np.moveaxis(array, words.index("part"), 0)
            array, words = real + 1j * imaginary, tuple(word for word in words if word != "part")
        if role in LEVELS and "user" not in words:
            array, words = array[..., None], (*words, "user")
        order = ("sample", *ORDER[role])
        return array.transpose(sorted(range(len(words)), key=lambda axis: order.index(words[axis])))


def resolve(
    shapes: Mapping[str, Shape],
    axes: str | Mapping[str, str] | None,
    matlab: bool,
    own_batch_axes: int | None,
) -> dict[str, Layout]:
    """The one reading of the variables `shapes`, by role, that agrees with `axes`.

    `own_batch_axes` is the number of sample axes if the file defaults to our order, else None.
    """
    stated = _stated(shapes, axes)
    ours = own_batch_axes is not None and all(
        words == ("sample",) * words.count("sample") + ORDER[role] for role, words in stated.items() if role in MAIN
    )
    options = {}
    for role, shape in shapes.items():
        if role in stated:
            options[role] = [_fit(role, stated[role], shape, matlab)]
        elif ours and role not in LEVELS:
            samples = own_batch_axes if matlab else max(len(shape) - len(ORDER[role]), 0)
            options[role] = [_fit(role, ("sample",) * (samples or 0) + ORDER[role], shape, matlab)]
        elif ours and not matlab and shape:
            options[role] = [Layout(("sample",) * (len(shape) - 1) + ("user",), shape)]
        else:
            options[role] = list(_guesses(role, shape, ours))

    readings: dict[tuple[Words, ...], dict[str, Layout]] = {}
    for layouts in product(*options.values()):
        reading = dict(zip(options, layouts, strict=True))
        if _consistent(reading):
            # Readings that differ only in axes of size 1 give the same numbers.
            key = tuple(tuple(w for w, size in zip(x.words, x.shape, strict=True) if size != 1) for x in layouts)
            readings.setdefault(key, reading)
    if len(readings) == 1:
        return next(iter(readings.values()))
    if not readings:
        known = [f"{role} as '{' '.join(found[0].words)}'" for role, found in options.items() if len(found) == 1]
        raise ValueError(
            "the shapes do not agree on K, N and the samples" + (f", reading {', '.join(known)}" if known else "")
        )
    possible = [r for r in readings.values() if max(next(iter(r.values())).users) <= MAX_USERS] or list(
        readings.values()
    )
    varying = [role for role in options if role in stated or role in MAIN or len({r[role] for r in possible}) > 1]
    choices = "; ".join(_suggestion({role: reading[role] for role in varying}) for reading in possible[:24])
    raise ValueError(f"the shapes do not settle the axes, so give one of: {choices}")


def _stated(shapes: Mapping[str, Shape], axes: str | Mapping[str, str] | None) -> dict[str, Words]:
    if isinstance(axes, str):
        axes = {role: axes for role in shapes if role in MAIN}
    if not isinstance(axes, Mapping | None):
        raise ValueError(f"axes must be a string such as 'sample user element', or a dict of them; got {axes!r}")
    stated = {}
    for role, text in (axes or {}).items():
        if role not in shapes:
            raise ValueError(f"axes has an entry for '{role}', but what is being read is {', '.join(shapes)}")
        words = tuple(SYNONYMS.get(role, {}).get(word, word) for word in str(text).lower().replace(",", " ").split())
        named = sorted(word for word in words if word not in ("sample", "part"))
        if (named != sorted(ORDER[role]) and (named or role not in LEVELS)) or words.count("part") > 1:
            raise ValueError(f"the axes of {role} must be an order of 'sample {' '.join(ORDER[role])}', got '{text}'")
        stated[role] = words
    return stated


def _fit(role: str, words: Words, shape: Shape, matlab: bool) -> Layout:
    """Match words to a shape, allowing for the axes of size 1 that files leave out."""
    fitted = shape
    if role in LEVELS and len(words) == 1 and shape[:-1] == (1,):  # a row vector
        fitted = shape[1:]
    elif matlab:  # it drops trailing axes of size 1, yet gives every array at least two
        while len(fitted) > len(words) and fitted[-1] == 1:
            fitted = fitted[:-1]
        fitted += (1,) * (len(words) - len(fitted))
    elif len(shape) == len(words) - 1 and "sample" in words:  # a single drop
        at = words.index("sample")
        fitted = (*shape[:at], 1, *shape[at:])
    if len(fitted) != len(words):
        raise ValueError(f"{role} has the shape {list(shape)}, which does not fit the axes '{' '.join(words)}'")
    layout = Layout(words, fitted)
    if layout.sizes("part") not in ((), (2,)):
        raise ValueError(f"the 'part' axis of {role} must have size 2, for the real and imaginary parts")
    return layout


def _guesses(role: str, shape: Shape, ours: bool) -> Iterator[Layout]:
    if role in LEVELS and all(size == 1 for size in shape):
        yield Layout((), ())
    elif role in LEVELS and ours:  # our own MATLAB files store the levels in full, at least as a row
        yield Layout(("sample",) * (len(shape) - 1) + ("user",), shape)
    elif role in LEVELS:
        orders = [("user",), ("sample",)] if len(shape) == 1 else permutations(("sample", "user"))
        yield from (Layout(words, shape) for words in orders if len(words) == len(shape))
    elif len(shape) - len(ORDER[role]) in (0, 1):
        words = ("sample", *ORDER[role])[-len(shape) :]
        yield from (Layout(order, shape) for order in permutations(words))
    elif len(shape) == len(ORDER[role]) + 2 and 2 in shape and role in MAIN:
        orders = permutations(("sample", "part", *ORDER[role]))
        yield from (Layout(order, shape) for order in orders if shape[order.index("part")] == 2)


def _consistent(reading: Mapping[str, Layout]) -> bool:
    main = next(iter(reading.values()))

    def samples(layout: Layout) -> Shape:
        return tuple(size for size in layout.sizes("sample") if size != 1)

    for role, layout in reading.items():
        if set(layout.users) - {main.users[0], *([1] if role in LEVELS else [])}:
            return False
        if role in MAIN and layout.sizes("element") != main.sizes("element"):
            return False
        if samples(layout) != samples(main) and (role in MAIN or samples(layout)):
            return False
    return True


def _suggestion(reading: Mapping[str, Layout]) -> str:
    texts = {role: " ".join(layout.words) for role, layout in reading.items()}
    simple = len(set(texts.values())) == 1 and all(role in MAIN for role in texts)
    value = (
        f'"{next(iter(texts.values()))}"'
        if simple
        else "{" + ", ".join(f'"{r}": "{t}"' for r, t in texts.items()) + "}"
    )
    main = next(iter(reading.values()))
    return f"axes={value} (K={main.users[0]}, N={main.sizes('element')[0]})"
