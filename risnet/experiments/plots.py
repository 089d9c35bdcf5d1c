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


def rate_against_time(rows: Sequence[Row], metrics: Sequence[str] = ("sum_rate", "min_rate")) -> Figure:
    """Each scheme's mean rate, with its 95% interval, against its time."""
    figure = new_figure(3 + 3.8 * len(metrics), max(4.2, 0.22 * len(rows)))
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        for index, row in enumerate(rows):
            style = series_style(index) | {"linestyle": "none", "markersize": 8}
            half = row[f"{metric}_high"] - row[metric]
            axes.errorbar(row["ms_per_channel"], row[metric], half, label=row["scheme"], capsize=2, **style)
        axes.set_xscale("log")
        label(axes, "ms_per_channel", metric)
    legend(figure)
    return figure


def median_curve(curves: Tensor) -> Tensor:
    """The median over the samples of curves `[B, T]`."""
    return curves.quantile(0.5, dim=0)


def convergence(histories: Mapping[str, History]) -> Figure:
    """Median sum rate and maximum ISR against the iteration."""
    figure = new_figure(10.6, 4.2)
    for axes, metric in zip(figure.subplots(1, 2), ("sum_rate", "max_isr_db"), strict=True):
        for index, (name, history) in enumerate(histories.items()):
            curve = median_curve(getattr(history, metric)).numpy(force=True)
            axes.plot(curve, label=name, markevery=[len(curve) - 1], **series_style(index))
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(left=0)
        label(axes, "iteration", metric)
    legend(figure)
    return figure


def gain_matrices(gains: Mapping[str, Tensor]) -> Figure:
    """Received power over the noise for every link, from scaled gains `[K, K]`, on one colour scale."""
    figure = new_figure(1 + 3.4 * len(gains), 3.5)
    decibels = {name: 20 * gain.abs().clamp_min(1e-12).log10().numpy(force=True) for name, gain in gains.items()}
    top = max(matrix.max() for matrix in decibels.values())
    panels = figure.subplots(1, len(gains), squeeze=False)[0]
    for axes, (name, matrix) in zip(panels, decibels.items(), strict=True):
        edge = len(matrix) + 0.5
        image = axes.imshow(matrix, vmin=top - 80, vmax=top, extent=(0.5, edge, edge, 0.5))
        ticks = range(1, len(matrix) + 1, math.ceil(len(matrix) / 8))
        axes.set(title=name, xlabel="transmitter", ylabel="receiver", xticks=ticks, yticks=ticks)
    figure.colorbar(image, ax=panels, label="received power over noise (dB)", extend="min")
    return figure


def phase_map(v: Tensor, shape: tuple[int, int] | None) -> Figure:
    """The phases `[N]` on the surface. Without its shape, they are laid out as near to a square as fits."""
    across, down = shape or array_shape(len(v))
    figure = new_figure(4.6, 3.7)
    axes = figure.subplots()
    phases = v.angle().numpy(force=True).reshape(down, across)
    image = axes.imshow(phases, cmap="twilight", vmin=-np.pi, vmax=np.pi, origin="lower", aspect="auto")
    axes.set(xlabel="column", ylabel="row", title="surface" if shape else "surface (layout assumed)")
    figure.colorbar(image, label="phase (rad)")
    return figure
