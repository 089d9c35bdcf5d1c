"""One look for all plots. Series differ in marker and dashes as well as colour, so they survive grey print."""

import logging
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risnet.recipes.rule import EFFORTS
from risnet.support.atomic import atomic_write

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777"]
MARKERS = "osv^DPX<>*hpd"
DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]

LABELS = {
    "sum_rate": "sum rate (bit/s/Hz)",
    "min_rate": "minimum rate (bit/s/Hz)",
    "objective": "your objective",
    "nulled_fraction": "probability of nulling",
    "max_isr_db": "maximum ISR (dB)",
    "ms_per_channel": "time a channel (ms)",
    "snr_db": "received power over the noise (dB)",
    "iteration": "iteration",
    "iterations": "iterations",
    "users": "pairs K",
    "elements": "elements N",
    "eta": "mean direct-to-cascaded ratio η",
    "data.users": "pairs K",
    "data.elements": "elements N",
    "data.power_dbm": "transmit power (dBm)",
    "data.bandwidth": "bandwidth (Hz)",
    "data.spacing": "spacing of the elements (wavelengths)",
    "data.speed": "speed of the receivers (m/s)",
    "power_dbm": "least transmit power (dBm)",
    "data.noise_dbm": "noise (dBm)",
    "data.direct_db": "direct-link gain (dB)",
    "data.csi_error": "CSI error e (relative variance)",
    "data.frames": "frames of pilots",
    "bits": "phase resolution (bits an element)",
}
SCHEME_NAMES = {
    "model": "trained model",
    "untrained": "untrained model",
    "known_channel": "known channel",
    "no_surface": "no surface",
    "random_phases": "random phases",
    "random_ap": "AP, random start",
    "eigen_ap": "AP, eigenvector start",
    "momentum_ap": "AP with momentum",
    "seeking_ap": "signal-seeking AP",
    "random_rcg": "RCG, random start",
    "random_ap_rcg": "AP + RCG, random start",
    "eigen_ap_rcg": "AP + RCG, eigenvector start",
    "random_fp_rcg": "FP (RCG), random start",
    "random_fp_sca": "FP (SCA), random start",
    "eigen_ap_fp_rcg": "AP + FP (RCG)",
    "eigen_ap_fp_sca": "AP + FP (SCA)",
    "sdr": "semidefinite relaxation",
    "sca": "penalty SCA",
    "gauss_newton_ascent": "Gauss-Newton ascent",
    "gauss_newton_nulling": "Gauss-Newton nulling",
    "continuation": "Gauss-Newton, falling noise",
    "subset_search": "search over subsets",
    "smoothed_max_min": "smoothed max-min",
    "nulling": "risnet, nulling",
    **{f"{goal}_rate_{effort}": f"risnet, {goal} rate, {effort}" for goal in ("sum", "min") for effort in EFFORTS},
    **{f"min_power_{effort}": f"risnet, least power, {effort}" for effort in EFFORTS},
    "min_power_random": "least power, random phases",
    "age_aware": "risnet, told of the age",
    "linear_predictor": "linear predictor + risnet",
    "coupling_ignored": "risnet, coupling ignored",
    "centre_channel": "set for the centre subcarrier",
    "each_channel": "a setting for each subcarrier",
    "connected": "connected in fours",
    "two_sided": "two-sided, with two users behind",
    "discrete_balanced": "risnet, discrete, balanced",
    "discrete_best": "risnet, discrete, best",
    "error_aware": "risnet, told the error",
    "pretrained_sum_rate": "released sum-rate model",
    "pretrained_min_rate": "released min-rate model",
    "pretrained_pilots": "released pilot policy",
    "random_wmmse": "WMMSE, random phases",
    "wmmse_rcg": "WMMSE + RCG",
    "wmmse_fp": "WMMSE + FP",
    "shapeless": "estimate without the array's shape",
    "lmmse": "per-link LMMSE",
    "least_squares": "per-link least squares",
    "site_lmmse": "LMMSE with the site's prior",
    "closed_loop": "closed loop",
    "pretrained_powers": "released policy for powers",
    "best_random": "best random pattern",
    "greedy_flips": "greedy flips",
    "sample_means": "conditional sample means",
    "beam_sweep": "sweep of beams",
    "projected_gradient": "projected gradient",
    "line_of_sight": "line of sight",
    "exhaustive": "exhaustive search",
    "rounding": "risnet's phases, rounded",
    "discrete_search": "risnet's phases, then a search",
    "zero_forcing": "zero forcing on risnet's phases",
    "unrolled_downlink": "unrolled downlink",
}


def scheme_label(name: str) -> str:
    """What a legend calls a scheme. One of the user's own keeps its name."""
    return literal(SCHEME_NAMES.get(name, name))


def series_style(index: int, **changes: Any) -> dict[str, Any]:
    """Matplotlib arguments for the series of that number."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": DASHES[index % len(DASHES)],
        "markerfacecolor": "none",
        "linewidth": 1.3,
        **changes,
    }


def new_figure(width: float = 8.0, height: float = 4.4) -> Figure:
    """A figure that needs no display and no global state."""
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def literal(text: str) -> str:
    """A name as Matplotlib must be given it: dollars would start a formula, and a leading underscore hide it."""
    return ("\N{ZERO WIDTH SPACE}" * text.startswith("_") + text).replace("$", r"\$")


def label(axes: Axes, x: str, y: str) -> None:
    """Name the axes after two columns of the results."""
    axes.set(xlabel=LABELS.get(x, x), ylabel=LABELS.get(y, y))
    axes.grid(alpha=0.3)


def legend(figure: Figure, below: bool = False) -> None:
    """One legend for all panels, beside them or `below`."""
    entries = {
        text: handle for axes in figure.axes for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center" if below else "outside right center",
        frameon=False,
        handlelength=2 if below else 3.5,
        fontsize=9,
    )


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format of the path's extension. Fonts go in as TrueType, since journals refuse Type 3."""
    logging.getLogger("fontTools.subset").setLevel(logging.WARNING)  # or a command would print every glyph's name
    with atomic_write(path) as temporary, rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(temporary, format=path.suffix[1:])
