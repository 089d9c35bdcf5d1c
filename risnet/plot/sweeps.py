"""Draw a sweep's rows as a figure."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator, NullLocator

from risnet.files.rows import Row
from risnet.plot.style import SCHEME_NAMES, label, legend, literal, new_figure, series_style
from risnet.support.checks import one_of
from risnet.support.errors import warn

MOST_TICKS = 12
SERIES_NAMES = {
    "data.users": "K = {}",
    "data.elements": "N = {}",
    "data.direct_db": "direct links {} dB",
    "data.fading": "{}",
    "surface.connected": "blocks of {}",
}


@dataclass(frozen=True)
class Plot:
    """How to draw a sweep; the config's `figure.plot`.

    Args:
        x: a column of the rows, such as the key of an axis.
        y: a column that has `_low` and `_high` columns beside it.
        series: the columns, besides the scheme, that tell one line from another.
        panels: a column with a panel for each of its values.
        kind: "lines", or "thresholds" for the N at which y leaves 0 and reaches 0.95.
        log_x: whether x is drawn on a log scale.
        title: above the figure, in place of the settings that all points share.
        x_label: in place of the usual words. Like the next two, it may hold formulas between dollars.
        y_label: likewise.
        names: what the legend calls each scheme.
        mark_null: whether to draw a line at N = 2K(K-1), where x is the elements.
    """

    x: str
    y: str
    series: Sequence[str] = field(default_factory=tuple)
    panels: str | None = None
    kind: str = "lines"
    log_x: bool = False
    title: str | None = None
    x_label: str | None = None
    y_label: str | None = None
    names: Mapping[str, str] = field(default_factory=dict)
    mark_null: bool = False

    def __post_init__(self) -> None:
        one_of("figure.plot.kind", self.kind, _KINDS)
        if not isinstance(self.names, Mapping):
            raise ValueError(f"figure.plot.names must give a name for each scheme, got {self.names!r}")
        for text in filter(None, (self.x_label, self.y_label, *self.names.values())):
            _check_formulas(str(text))

    def with_common_names(self, runs: Mapping[str, str]) -> "Plot":
        """For rows in which the `runs` have become one scheme, under their common name."""
        names = {runs.get(scheme, scheme): name for scheme, name in self.names.items()}
        return replace(self, names=names)

    def draw(self, rows: Sequence[Row], settings: str = "") -> Figure:
        """The figure of a sweep's rows. `settings` describes what all its points share."""
        for column in (self.x, self.y, *self.series, *([self.panels] if self.panels else [])):
            one_of("each column in figure.plot", column, dict.fromkeys(name for row in rows for name in row))
        if unknown := self.names.keys() - {row["scheme"] for row in rows}:
            warn(f"figure.plot.names has no effect for {', '.join(sorted(unknown))}, which is no scheme of this figure")
        rows = [row for row in rows if self.y in row]
        panels = _grouped(rows, [self.panels] if self.panels else [], {})
        figure = new_figure(3.2 + 5.4 * len(panels) ** 0.7, 4.6)
        several = len({row["scheme"] for row in rows}) > 1 or not self.series
        keys = ["scheme"] * several + list(self.series)
        for axes, (title, part) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
            _KINDS[self.kind](self, axes, _grouped(part, keys, self.names))
            axes.set_title(title, fontsize=10)
            axes.set(xlabel=self.x_label or axes.get_xlabel(), ylabel=self.y_label or axes.get_ylabel())
            if self.mark_null:
                _mark_null(axes, part)
            if self.log_x:
                _log_axis(axes, sorted({row[self.x] for row in part}))
            elif all(isinstance(row[self.x], int) for row in part):
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        fewest, most = (extreme(row["samples"] for row in rows) for extreme in (min, max))
        trials = f"{fewest}{f' to {most}' * (most > fewest)} trials a point"
        band = "; median and 90% band" * (self.x == "iteration")
        figure.suptitle(literal(f"{self.title or settings} ({trials}{band})".strip()), fontsize=11, wrap=True)
        legend(figure)
        return figure


def thresholds(rows: Sequence[Row], y: str = "nulled_fraction") -> dict[str, float]:
    """From the rows of one K: the N up to which no trial succeeds, and the N from which 95% always do.

    The second has an interval, from the 95% intervals of the probabilities. NaN lies beyond the sweep.
    """
    rows = sorted(rows, key=lambda row: row["elements"])

    def onward(column: str) -> float:
        good = (row["elements"] for i, row in enumerate(rows) if all(later[column] >= 0.95 for later in rows[i:]))
        return next(good, math.nan)

    never = [row["elements"] for i, row in enumerate(rows) if not any(earlier[y] for earlier in rows[: i + 1])]
    return {"never": max(never, default=math.nan), "mostly": onward(y), "mostly_low": onward(f"{y}_high")}


def _check_formulas(text: str) -> None:
    """Before the sweep runs, and not once it is drawn."""
    try:
        if (dollars := text.count("$") - text.count(r"\$")) and dollars % 2 == 0:
            MathTextParser("path").parse(text)
    except ValueError as error:
        raise ValueError(f"the label {text!r} holds a formula that Matplotlib cannot draw") from error


def _mark_null(axes: Axes, rows: Sequence[Row]) -> None:
    for users in {row["users"] for row in rows}:
        least = 2 * users * (users - 1)
        axes.axvline(least, color="grey", linewidth=0.8)
        axes.text(least, 0.03, " N = 2K(K-1)", color="grey", fontsize=9, transform=axes.get_xaxis_transform())


def _log_axis(axes: Axes, values: Sequence[float]) -> None:
    """With a tick at each swept value. Where there are many, as of iterations, the decades are clearer."""
    axes.set_xscale("log")
    if len(values := [value for value in values if value > 0]) > MOST_TICKS:
        return
    is_plain = all(1e-3 <= value < 1e5 for value in values)
    axes.set_xticks(values, [f"{value:g}" if is_plain else _as_a_power(value) for value in values])
    axes.xaxis.set_minor_locator(NullLocator())


def _as_a_power(value: float) -> str:
    mantissa, exponent = f"{value:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}{{\cdot}}"
    return f"${factor}10^{{{int(exponent)}}}$"


def _grouped(rows: Sequence[Row], keys: Sequence[str], names: Mapping[str, str]) -> dict[str, list[Row]]:
    """By the text that tells them apart, as Matplotlib must be given it."""
    groups = defaultdict(list)
    for row in rows:
        own = names.get(row["scheme"])
        words = (str(own) if key == "scheme" and own is not None else literal(_name(key, row.get(key))) for key in keys)
        groups[", ".join(words)].append(row)
    return groups


def _name(key: str, value: Any) -> str:
    if key == "data.direct_db" and value is None:
        return "no direct links"
    if key == "scheme":
        return SCHEME_NAMES.get(value, value)
    return SERIES_NAMES.get(key, key.rpartition(".")[2] + " = {}").format(value)


def _lines(plot: Plot, axes: Axes, series: dict[str, list[Row]]) -> None:
    for index, (name, rows) in enumerate(series.items()):
        x, y, low, high = (
            [row.get(key, math.nan) for row in rows] for key in (plot.x, plot.y, f"{plot.y}_low", f"{plot.y}_high")
        )
        if any(isinstance(value, str | list | None) for value in x):
            x = [str(value) for value in x]
        style = series_style(index)
        if "runs" in rows[0]:  # the user's own models, which must stand out among the baselines
            name, style = (
                f"{name} ({rows[0]['runs']} runs)",
                style | {"linewidth": 2.8, "markerfacecolor": style["color"]},
            )
        axes.plot(x, y, label=name, markevery=max(1, len(x) // 12), **style)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.13, linewidth=0)
    label(axes, plot.x, plot.y)


def _thresholds(plot: Plot, axes: Axes, series: dict[str, list[Row]]) -> None:
    inset = axes.inset_axes((0.12, 0.56, 0.42, 0.4))  # the lines lie too close together to tell apart without it
    for index, (name, rows) in enumerate(series.items()):
        users = np.unique([row["users"] for row in rows])
        found = [thresholds([row for row in rows if row["users"] == k], plot.y) for k in users]
        never, mostly, low = (np.array([point[key] for point in found]) for key in ("never", "mostly", "mostly_low"))
        style, count = series_style(index), 2 * users * (users - 1)
        filled = style | {"markerfacecolor": style["color"]}
        for panel, base in ((axes, 0), (inset, count)):
            panel.plot(users, mostly - base, label=f"{name}: 95% success", **filled)
            panel.fill_between(users, low - base, mostly - base, color=style["color"], alpha=0.13, linewidth=0)
            panel.plot(users, never - base, label=f"{name}: 0% success", markersize=7 + 2 * index, **style)
    for panel, line in ((axes, count), (inset, 0 * count)):
        panel.plot(users, line, color="0.7", linewidth=5, label="N = 2K(K-1)", zorder=0)
    inset.set_ylabel("N - 2K(K-1)", fontsize=9)
    inset.tick_params(labelsize=8)
    label(axes, plot.x, "elements")


_KINDS: dict[str, Callable[[Plot, Axes, dict[str, list[Row]]], None]] = {
    "lines": _lines,
    "thresholds": _thresholds,
}
