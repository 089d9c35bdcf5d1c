"""Without `--full`, a test that is marked `grid` runs on a few cells, in which every pair of its values occurs."""

from collections import defaultdict
from itertools import combinations


def pairs_in(cell):
    return set(combinations(sorted((name, repr(value)) for name, value in cell.items()), 2))


def covering(cells):
    """The places of some cells that hold every pair which any holds. Each next one adds the most new pairs."""
    pairs, chosen = [pairs_in(cell) for cell in cells], []
    missing = set().union(*pairs)
    while missing:
        chosen.append(max(range(len(cells)), key=lambda place: len(pairs[place] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen


def left_for_a_full_run(items):
    """The grids' other cells, and the tests that are marked `full`."""
    left, grids = {item for item in items if item.get_closest_marker("full")}, defaultdict(list)
    for item in items:
        if item.get_closest_marker("grid") and item not in left:
            grids[item.function].append(item)
    for cells in grids.values():
        left |= set(cells) - {cells[place] for place in covering([cell.callspec.params for cell in cells])}
    return left
