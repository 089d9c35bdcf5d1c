"""How the elements are laid out in rows and columns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from risnet.support.checks import one_of, whole
from risnet.support.limits import check_size

CORNERS = ("top_left", "top_right", "bottom_left", "bottom_right")


class ArrayLayout(NamedTuple):
    """The elements run along the rows, from the first one, which is in `corner`."""

    shape: tuple[int, int]  # (elements a row, rows)
    corner: str

    @property
    def numbers(self) -> tuple[int, ...]:
        """As channels and their files keep it: the shape, and the corner's place in `CORNERS`."""
        return (*self.shape, CORNERS.index(self.corner))

    @staticmethod
    def of(numbers: Sequence[int]) -> "ArrayLayout":
        """The inverse of `numbers`."""
        across, down, corner = map(int, numbers)
        return ArrayLayout((across, down), CORNERS[corner])


def array_shape(elements: int | Sequence[int]) -> tuple[int, int]:
    """(elements a row, rows). A plain count gives the most nearly square array of that size."""
    if isinstance(elements, Sequence) and not isinstance(elements, str):
        if len(elements) != 2:
            raise ValueError(f"elements must be a count or [per row, rows], got {list(elements)}")
        return whole("elements a row", elements[0], 1), whole("rows of elements", elements[1], 1)
    count = whole("elements", elements, 1)
    check_size(1, count)
    rows = next(r for r in range(math.isqrt(count), 0, -1) if count % r == 0)
    return count // rows, rows


def checked_shape(shape: Sequence[int] | None, elements: int) -> tuple[int, int] | None:
    """A user's (elements a row, rows), or a ValueError unless they make N."""
    layout = array_shape(tuple(shape)) if isinstance(shape, Sequence) else None
    if shape is not None and (layout is None or math.prod(layout) != elements):
        raise ValueError(f"shape must be (elements a row, rows), which multiply to N = {elements}; got {shape}")
    return layout


def reading_order(elements: int, shape: tuple[int, int] | None, corner: str) -> np.ndarray:
    """The elements' indices row by row from the top left, if the first is in `corner` and they run along rows."""
    if one_of("corner", corner, CORNERS) != "top_left" and shape is None:
        raise ValueError(f"corner={corner} needs the surface's layout; give data.shape=[per row, rows]")
    grid = np.arange(elements).reshape((1, -1) if shape is None else shape[::-1])
    return grid[:: 1 if corner.startswith("top") else -1, :: 1 if corner.endswith("left") else -1].ravel()
