"""The plots of a comparison."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from risnet.files.rows import Row
from risnet.metrics import scaled_gains
from risnet.plot import answers as plot
from risnet.plot.style import COLOURS, label, legend, new_figure, scheme_label, series_style
from risnet.solution import History, Solution
from risnet.systems.system import System

CARD = (3.2, 2.6)  # inches: a picture that TensorBoard shows at about its own size
NARROWEST = 12  # the ratio of a time axis's ends, which then holds at least three ticks


def _card(series: int) -> Figure:
    return new_figure(CARD[0], CARD[1] + 0.19 * series)


def rate_against_time(
    rows: Sequence[Row], metrics: Sequence[str] = ("sum_rate", "min_rate"), card: bool = False
) -> Figure:
    """Each scheme's mean rate, with its 95% interval, against its time."""
    figure = _card(len(rows)) if card else new_figure(3 + 3.8 * len(metrics), max(4.2, 0.22 * len(rows)))
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        _rate_against_time(axes, rows, metric, {row["scheme"]: index for index, row in enumerate(rows)})
    legend(figure, below=card)
    return figure


def _rate_against_time(axes: Axes, rows: Sequence[Row], metric: str, numbers: Mapping[str, int]) -> None:
    for row in rows:
        style = series_style(numbers[row["scheme"]], linestyle="none", markersize=8)
        half = row[f"{metric}_high"] - row[metric]
        axes.errorbar(row["ms_per_channel"], row[metric], half, label=scheme_label(row["scheme"]), capsize=2, **style)
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    widening = max(1, NARROWEST * low / high) ** 0.5
    axes.set_xlim(low / widening, high * widening)
    steps = (1, 2, 5) if high < 30 * low else (1, 3) if high < 300 * low else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    label(axes, "ms_per_channel", metric)


def training_summary(
    curve: Mapping[int, float], levels: Mapping[str, float], rows: Sequence[Row], metric: str
) -> Figure:
    """The model's validation `metric` by step, beside the baselines' `levels`; and the test `rows` against time."""
    figure = new_figure(11.5, 4.0)
    learning, timing = figure.subplots(1, 2)
    numbers = {row["scheme"]: index for index, row in enumerate(rows)}
    learning.plot(list(curve), list(curve.values()), **series_style(0, linewidth=2))
    for name, level in levels.items():
        learning.axhline(level, **series_style(numbers[name], marker=None))
    _zoom_to_the_end(learning, list(curve.values()), levels)
    label(learning, "training step", metric)
    learning.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    learning.set_title("Learning, on the validation channels", fontsize=10)
    _rate_against_time(timing, rows, metric, numbers)
    timing.set_title("Rate against time, on the test channels", fontsize=10)
    entries = [
        Line2D(
            [],
            [],
            label=f"{scheme_label(row['scheme'])}\n{row[metric]:.2f} in {row['ms_per_channel']:.2f} ms",
            **series_style(index, markersize=8),
        )
        for index, row in enumerate(rows)
    ]
    figure.legend(handles=entries, loc="outside right center", frameon=False, handlelength=3.5, fontsize=9)
    return figure


def _zoom_to_the_end(axes: Axes, curve: Sequence[float], levels: Mapping[str, float]) -> None:
    """A first value far below the others would hide the race at the top, so it is written out in place of drawn."""
    if len(curve) < 4 or "known_channel" in levels:  # with pilots, the bounds are what the reader wants to see
        return
    gain = max(curve) - curve[0]
    shown = [*curve[1:], *(level for level in levels.values() if level > max(curve) - gain / 4)]
    low, high = min(shown), max(shown)
    if high > low and curve[0] < low - 2 * (high - low):
        axes.set_ylim(low - 0.25 * (high - low), high + 0.1 * (high - low))
        start = f"it starts at {curve[0]:.4g}"  # in the corner that the curve has left long before
        axes.text(0.98, 0.03, start, transform=axes.transAxes, color=COLOURS[0], fontsize=9, ha="right")


def convergence(
    histories: Mapping[str, History],
    frames: Sequence[int] | None,
    metrics: Sequence[str] = ("sum_rate", "max_isr_db"),
    card: bool = False,
) -> Figure:
    """Medians against the budget of `frames`, or else against the iteration on a log scale."""
    figure = _card(len(histories)) if card else new_figure(2.6 + 4.3 * len(metrics), 4.2)
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        if frames is None:
            plot.convergence(histories, metric=metric, ax=axes)
            continue
        for index, (name, history) in enumerate(histories.items()):
            medians = getattr(history, metric).quantile(0.5, dim=0).tolist()
            if name != "no_surface" or metric != "max_isr_db":  # with no signal, the ratio means nothing
                axes.plot(frames, medians, label=scheme_label(name), **series_style(index))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        label(axes, "data.frames", metric)
    count = max(history.batch_shape.numel() for history in histories.values())
    figure.suptitle(f"Median of the first {count} channels" if count > 1 else "The first channel", fontsize=9)
    legend(figure, below=card)
    return figure


def gain_matrices(channel: System, answers: Mapping[str, Solution]) -> dict[str, Figure]:
    """For each scheme, every link's power over the noise. All share one colour scale."""
    strongest = max(float(scaled_gains(channel, answer).abs().max()) for answer in answers.values())
    top, figures = 10 * math.ceil(2 * math.log10(max(strongest, 1e-12))), {}
    for name, answer in answers.items():
        figures[name] = new_figure(*CARD)
        plot.gains(channel, answer, figures[name].subplots(), top).set_title(scheme_label(name), fontsize=9)
    return figures


def phase_map(answer: Solution, shape: tuple[int, int] | None, scheme: str) -> Figure:
    """The phases on the surface."""
    figure = new_figure(*CARD)
    title = scheme_label(scheme) + ("" if shape else "\n(layout assumed)")
    plot.phases(answer, shape=shape, ax=figure.subplots()).set_title(title, fontsize=9)
    return figure
