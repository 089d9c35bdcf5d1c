"""Plots of an answer. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from risnet.metrics import Answer, scaled_gains
from risnet.plot.style import label, scheme_label, series_style
from risnet.solution import History, Solution
from risnet.support.arrays import coefficients
from risnet.support.checks import one_of
from risnet.surfaces.layout import array_shape
from risnet.systems.system import System


def gains(channel: System, solution: Answer, ax: Axes | None = None, top_db: float | None = None) -> Axes:
    """Every link's power over the noise, for the first sample. The colours span the 80 dB below `top_db`."""
    matrix = scaled_gains(channel, solution)
    decibels = 20 * matrix.reshape(-1, *matrix.shape[-2:])[0].abs().clamp_min(1e-12).log10().numpy(force=True)
    top = 10 * math.ceil(decibels.max() / 10) if top_db is None else top_db
    ax, edge = _axes(ax), len(decibels) + 0.5
    image = ax.imshow(decibels, vmin=top - 80, vmax=top, extent=(0.5, edge, edge, 0.5))
    ticks = range(1, len(decibels) + 1, math.ceil(len(decibels) / 8))
    ax.set(xlabel="transmitter", ylabel="receiver", xticks=ticks, yticks=ticks)
    ax.figure.colorbar(image, ax=ax, label="power over noise (dB)", extend="min")
    return ax


def phases(*answer: Any, shape: tuple[int, int] | None = None, ax: Axes | None = None) -> Axes:
    """The first sample's phases on the surface: `phases(solution)`, or with the channel first as in `gains`.

    `shape` is (elements a row, rows). Without it they are laid out as near to a square as fits.
    """
    v = coefficients(_last(answer))
    across, down = array_shape(shape or v.shape[-1])
    if across * down != v.shape[-1]:
        raise ValueError(f"shape {across} x {down} does not hold {v.shape[-1]} elements")
    ax, angles = _axes(ax), v.reshape(-1, down, across)[0].angle().numpy(force=True)
    image = ax.imshow(angles, cmap="twilight", vmin=-np.pi, vmax=np.pi, origin="lower", aspect="auto")
    ax.set(xlabel="column", ylabel="row", title="phases" if shape else "phases (layout assumed)")
    ax.locator_params(integer=True)
    ax.figure.colorbar(image, ax=ax, label="phase (rad)")
    return ax


def convergence(*answer: Any, metric: str = "sum_rate", ax: Axes | None = None) -> Axes:
    """The median of `metric` over the samples, against the iteration on a log scale. A marker shows the end.

    It takes a solution that was found with `history=True`, or a dict of them by name.
    """
    one_of("metric", metric, ("sum_rate", "min_rate", "max_isr_db"))
    named = _last(answer) if isinstance(_last(answer), Mapping) else {"": _last(answer)}
    histories = {name: item.history if isinstance(item, Solution) else item for name, item in named.items()}
    if not all(isinstance(history, History) for history in histories.values()):
        raise ValueError("there is no history to plot; call the stage, such as risnet.solver(...), with history=True")
    own_figure, ax = ax is None, _axes(ax)
    for index, (name, history) in enumerate(histories.items()):
        curves = getattr(history, metric)
        curve = curves.reshape(-1, curves.shape[-1]).quantile(0.5, dim=0).numpy(force=True)
        ax.plot(curve, label=scheme_label(name), markevery=[len(curve) - 1], **series_style(index))
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set_xlim(left=0)
    label(ax, "iteration", metric)
    if own_figure and any(named):
        ax.legend()
    return ax


def _last(answer: tuple[Any, ...]) -> Any:
    if len(answer) not in (1, 2):
        raise TypeError("give a solution, or a channel and its solution; other arguments are keywords")
    return answer[-1]


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
