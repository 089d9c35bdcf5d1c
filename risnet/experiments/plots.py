"""The plots of a comparison."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from risnet.channels.geometry import array_shape
from risnet.experiments.style import label, legend, new_figure, series_style
from risnet.experiments.tables import Row
from risnet.solvers.solution import History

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
            axes.errorbar(row["ms_per_channel"], row[metric], half, label=row["scheme"], capsize=2, **style)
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
        axes.axhline(level, label=f"{name} ({level:.1f})", **series_style(index, marker=None))
    if near and high > low:
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    label(axes, "training step", metric)
    legend(figure)
    return figure


def median_curve(curves: Tensor) -> Tensor:
    """The median over the samples of curves `[B, T]`."""
    return curves.quantile(0.5, dim=0)


def convergence(
    histories: Mapping[str, History], metrics: Sequence[str] = ("sum_rate", "max_isr_db"), card: bool = False
) -> Figure:
    """Medians against the iteration, on a log scale. A marker shows where each scheme ends."""
    figure = _card(len(histories)) if card else new_figure(2 + 4.3 * len(metrics), 4.2)
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        for index, (name, history) in enumerate(histories.items()):
            curve = median_curve(getattr(history, metric)).numpy(force=True)
            axes.plot(curve, label=name, markevery=[len(curve) - 1], **series_style(index))
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(left=0)
        label(axes, "iteration", metric)
    legend(figure, below=card)
    return figure


def gain_matrices(gains: Mapping[str, Tensor]) -> dict[str, Figure]:
    """For each scheme, every link's power over the noise, from scaled gains `[K, K]`. All share one colour scale."""
    decibels = {name: 20 * gain.abs().clamp_min(1e-12).log10().numpy(force=True) for name, gain in gains.items()}
    top, figures = 10 * math.ceil(max(matrix.max() for matrix in decibels.values()) / 10), {}
    for name, matrix in decibels.items():
        figure = figures[name] = new_figure(*CARD)
        axes, edge = figure.subplots(), len(matrix) + 0.5
        image = axes.imshow(matrix, vmin=top - 80, vmax=top, extent=(0.5, edge, edge, 0.5))
        ticks = range(1, len(matrix) + 1, math.ceil(len(matrix) / 8))
        axes.set(title=name, xlabel="transmitter", ylabel="receiver", xticks=ticks, yticks=ticks)
        figure.colorbar(image, label="power over noise (dB)", extend="min")
    return figures


def phase_map(v: Tensor, shape: tuple[int, int] | None) -> Figure:
    """The phases `[N]` on the surface. Without its shape, they are laid out as near to a square as fits."""
    across, down = shape or array_shape(len(v))
    figure = new_figure(*CARD)
    axes = figure.subplots()
    phases = v.angle().numpy(force=True).reshape(down, across)
    image = axes.imshow(phases, cmap="twilight", vmin=-np.pi, vmax=np.pi, origin="lower", aspect="auto")
    axes.set(xlabel="column", ylabel="row", title="surface" if shape else "surface (layout assumed)")
    figure.colorbar(image, label="phase (rad)")
    return figure
