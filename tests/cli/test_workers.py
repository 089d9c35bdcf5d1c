"""The commands give the same numbers on several processes, and their tables and figures are fit for a paper."""

import math
import re

import numpy as np
import pytest

from risnet.cli.arguments import for_hydra
from risnet.experiments import workers
from risnet.experiments.tables import Table
from risnet.plot import comparisons
from risnet.plot.sweeps import Plot
from tests.helpers import read_csv, read_npz

SMALL = ["data.users=2", "data.elements=9", "data.samples=7"]
FIGURE = ["figure=spacing", *SMALL, "figure.axes.spacing.values=[0.25,0.5,2]"]


def assert_same_numbers(first, second):
    for one, other in zip(read_csv(first), read_csv(second), strict=True):
        assert one["scheme"] == other["scheme"]
        for column in (column for column in one if re.match("(sum|min)_rate|power|samples", column) and one[column]):
            assert float(one[column]) == pytest.approx(float(other[column]), rel=2e-3, abs=2e-3), column


@pytest.mark.parametrize(
    "problem",
    [
        ["scheme=[eigen_ap,sum_rate_fast]", "weights=[1,2]"],
        ["scheme=[sum_rate_fast,centre_channel]", "data.subcarriers=3"],
        ["scheme=[closed_loop]", "data.frames=6"],
        ["data=downlink", "scheme=[min_power_fast]", "rates=0.1"],
    ],
    ids=" ".join,
)
def test_workers_compare_as_one_process_does(command, capsys, problem):
    alone, together = (command("compare", *SMALL, *problem, f"workers={count}") for count in (1, 2))
    assert_same_numbers(alone / "results.csv", together / "results.csv")
    assert capsys.readouterr().out.count("processor time of one thread") == 1
    assert "processor time" in (together / "results.tex").read_text()


def test_workers_solve_and_pass_on_warnings_and_errors(command, capsys):
    problem = [*SMALL, "data.draws=2", "data.antennas=2", "effort=fast"]
    alone, together = (read_npz(command("solve", *problem, f"workers={count}") / "solution.npz") for count in (1, 2))
    assert alone["precoder"].shape == together["precoder"].shape
    np.testing.assert_allclose(together["rates"].sum(-1).mean(), alone["rates"].sum(-1).mean(), rtol=0.01)
    command(
        "solve",
        *SMALL,
        "data.frames=40",
        "data.mutual_coupling=dipoles",
        "data.spacing=0.1",
        "data.power_dbm=70",
        "workers=2",
    )
    assert "do not fit the model" in capsys.readouterr().err
    with pytest.raises(SystemExit, match=r"error: ExhaustiveSearch would try 16\^9"):
        command("solve", *SMALL, "scheme=exhaustive", "bits=4", "workers=2")
    with pytest.raises(SystemExit, match="workers, unless it is -1"):
        command("solve", "workers=0")


def test_a_worker_does_not_count_the_time_that_it_waits(monkeypatch):
    monkeypatch.setattr(workers, "time", type("Clocks", (), {"perf_counter": lambda: 9, "process_time": lambda: 1}))
    with workers.as_a_worker():
        assert workers.clock() == 1
    assert workers.clock() == 9


@pytest.mark.full
def test_a_figure_is_the_same_on_workers_and_through_a_launcher(command, capsys, tmp_path):
    named = ["figure.plot.names.coupling_ignored=50% & less, blind", "figure.plot.x_label=spacing $d/\\lambda$"]
    alone = command("figure", *FIGURE, *named)
    printed = capsys.readouterr().out
    assert "50% & less, blind" in printed
    assert "fontTools" not in printed
    assert "sum rate minus sum_rate_balanced's" in printed
    assert r"0.5 & 50\% \& less, blind & $" in (alone / "spacing.tex").read_text()
    assert b"/Type3" not in (pdf := (alone / "spacing.pdf").read_bytes())
    assert b"/FontFile2" in pdf

    known, ignored = read_csv(alone / "spacing.csv")[:2]
    assert ignored["difference_from"] == "sum_rate_balanced"
    assert float(ignored["sum_rate_difference"]) == pytest.approx(
        float(ignored["sum_rate"]) - float(known["sum_rate"]), abs=1e-4
    )
    assert_same_numbers(alone / "spacing.csv", command("figure", *FIGURE, "workers=2") / "spacing.csv")
    launched = command("figure", "--multirun", *FIGURE, "hydra/launcher=joblib", "hydra.launcher.n_jobs=1")
    assert_same_numbers(alone / "spacing.csv", launched / "spacing.csv")
    assert len(list((launched / "points").glob("[0-9]"))) == 3
    assert not list((tmp_path / "outputs/figure/unfinished").iterdir())


def test_a_sweep_over_whole_figures_stays_one():
    assert "-m" in for_hydra("figure", ["-m", "figure=spacing,aging", "hydra/launcher=joblib"])
    assert "-m" not in for_hydra("figure", ["-m", "figure.axes.spacing.values=[1,2]", "hydra/launcher=joblib"])


def test_a_log_axis_has_its_ticks_at_the_swept_values_and_takes_other_names():
    rows = [{"scheme": "a", "x": x, "y": x, "samples": 1} for x in (0.125, 0.3, 2)]
    figure = Plot("x", "y", log_x=True, x_label="across", y_label="$R$", names={"a": "Ours"}).draw(rows)
    axes = figure.axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels(which="both")] == ["0.125", "0.3", "2"]
    assert (axes.get_xlabel(), axes.get_ylabel(), figure.legends[0].texts[0].get_text()) == ("across", "$R$", "Ours")
    with pytest.warns(UserWarning, match="no effect for b"):
        Plot("x", "y", names={"b": "Theirs"}).draw(rows)
    with pytest.raises(ValueError, match="cannot draw"):
        Plot("x", "y", x_label=r"$\nothing$")


@pytest.mark.parametrize("times", [[1.4], [3.3, 3.6], [0.2, 9], [0.01, 4000]])
def test_a_time_axis_has_several_ticks(times):
    rows = [{"scheme": str(x), "ms_per_channel": x, "sum_rate": 1, "sum_rate_high": 2} for x in times]
    axes = comparisons.rate_against_time(rows, ["sum_rate"]).axes[0]
    assert 3 <= sum(axes.get_xlim()[0] <= tick <= axes.get_xlim()[1] for tick in axes.get_xticks()) <= 8


def test_a_table_in_latex_escapes_names_and_not_numbers():
    table = Table(
        [{"scheme": r"[a_b] 5% & $x^2 #~\<{}", "sum_rate": -1.5, "sum_rate_high": -1.25, "nulled_fraction": 0.5}]
    )
    name = r"{[}a\_b{]} 5\% \& \$x\textasciicircum{}2 \#\textasciitilde{}\textbackslash{}\textless{}\{\}"
    assert table.latex().splitlines()[1:] == [
        r"\begin{tabular}{lrr}",
        r"\hline",
        r"scheme & sum rate & nulled \\",
        r"\hline",
        name + r" & $-1.50 \pm 0.25$ & $50\%$ \\",
        r"\hline",
        r"\end{tabular}",
    ]


def test_a_table_holds_only_what_latex_can_set():
    rows = [{"scheme": "η ≥ 5 µs, é 中", "sum_rate": math.inf, "min_rate": math.nan, "max_isr_db": -1.23e-5}]
    text = Table(rows).latex()
    assert text.isascii()
    assert r"\ensuremath{\eta} \ensuremath{\geq} 5 \ensuremath{\mu}s, \'{e} (U+4E2D)" in text
    assert r"$-1.23\times 10^{-5}$ & $\infty$ & $\mathrm{NaN}$" in text


def test_a_comparison_can_do_without_tensorboard(command, capsys):
    run = command("compare", *SMALL, "scheme=[eigen_ap]", "logger=none")
    assert (run / "results.csv").exists()
    assert not (run / "tensorboard").exists()
    assert "tensorboard --logdir" not in capsys.readouterr().out


def test_the_exhaustive_search_follows_the_objective_without_a_warning(command, capsys):
    runs = [
        command("solve", *SMALL, "bits=1", "scheme=[exhaustive]", f"objective={x}") for x in ("sum_rate", "min_rate")
    ]
    for_the_sum, for_the_minimum = (read_npz(run / "solution.npz")["rates"].min(-1).mean() for run in runs)
    assert for_the_minimum > for_the_sum
    assert "no effect" not in capsys.readouterr().err
