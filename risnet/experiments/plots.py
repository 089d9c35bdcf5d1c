"""The plots of a comparison."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

import risnet.plot as plot
from risnet.channels.system import System
from risnet.experiments.style import label, legend, literal, new_figure, series_style
from risnet.experiments.tables import Row
from risnet.metrics import scaled_gains
from risnet.solvers.solution import History, Solution

CARD = (3.2, 2.6)  # inches: a picture that TensorBoard shows at about its own size


def _card(series: int) -> Figure:
    return new_figure(CARD[0], CARD[1] + 0.1 * series)


def rate_against_time(
    rows: Sequence[Row], metrics: Sequence[str] = ("sum_rate", "min_rate"), card: bool = False
) -> Figure:
    """Each scheme's mean rate, with its 95% interval, against its time."""
    figure = _card(len(rows)) if card else new_figure(3 + 3.8 * len(metrics), max(4.2, 0.22 * len(rows)))
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        for index, row in enumerate(rows):
            style = series_style(index, linestyle="none", markersize=8)
            half = row[f"{metric}_high"] - row[metric]
            axes.errorbar(row["ms_per_channel"], row[metric], half, label=literal(row["scheme"]), capsize=2, **style)
        axes.set_xscale("log")
        label(axes, "ms_per_channel", metric)
    legend(figure, below=card)
    return figure


def learning_curve(curve: Mapping[int, float], levels: Mapping[str, float], metric: str) -> Figure:
    """The model's validation `metric` by step, and the baselines' levels. Those far off are in the legend only."""
    figure = new_figure(8.4, 3.8)
    axes = figure.subplots()
    axes.plot(list(curve), list(curve.values()), label="model", **series_style(0, linewidth=2))
    low, high = min(curve.values()), max(curve.values())
    near = [x for x in levels.values() if low - (high - low) <= x <= high + 2 * (high - low)]
    low, high = min([low, *near]), max([high, *near])
    for index, (name, level) in enumerate(sorted(levels.items(), key=lambda item: -item[1]), 1):
        axes.axhline(level, label=f"{literal(name)} ({level:.1f})", **series_style(index, marker=None))
    if near and high > low:
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    label(axes, "training step", metric)
    legend(figure)
    return figure


def convergence(
    histories: Mapping[str, History], metrics: Sequence[str] = ("sum_rate", "max_isr_db"), card: bool = False
) -> Figure:
    """Medians against the iteration, on a log scale. A marker shows where each scheme ends."""
    figure = _card(len(histories)) if card else new_figure(2 + 4.3 * len(metrics), 4.2)
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        plot.convergence(histories, metric=metric, ax=axes)
    legend(figure, below=card)
    return figure


def gain_matrices(channel: System, answers: Mapping[str, Solution]) -> dict[str, Figure]:
    """For each scheme, every link's power over the noise. All share one colour scale."""
    strongest = max(float(scaled_gains(channel, answer).abs().max()) for answer in answers.values())
    top, figures = 10 * math.ceil(2 * math.log10(max(strongest, 1e-12))), {}
    for name, answer in answers.items():
        figures[name] = new_figure(*CARD)
        plot.gains(channel, answer, figures[name].subplots(), top).set_title(literal(name))
    return figures


def phase_map(answer: Solution, shape: tuple[int, int] | None) -> Figure:
    """The phases on the surface."""
    figure = new_figure(*CARD)
    plot.phases(answer, shape=shape, ax=figure.subplots())
    return figure
