"""From runs to a paper's table and figure: means over seeds, and rows that say what they are."""

import re

import numpy as np
import pytest
import scipy.stats
import torch

import risnet
from risnet.experiments.summary import over_runs
from tests.helpers import QUICK, draw, events, read_csv

SIZES = ["data.users=2", "data.elements=8", "data.samples=4"]
FIGURE = ["figure=sum_rate_csi_error", *SIZES, "figure.axes.error.values=[0.01,0.1]"]


def assert_is_the_mean_of(row, runs, column="sum_rate", and_channels=False):
    values = [float(run[column]) for run in runs]
    interval = scipy.stats.t.interval(0.95, len(values) - 1, np.mean(values), scipy.stats.sem(values))
    if and_channels:
        own = np.mean([float(run[f"{column}_high"]) - float(run[column]) for run in runs])
        interval = np.mean(values) + np.array([-1, 1]) * np.hypot(own, interval[1] - np.mean(values))
    assert int(row["runs"]) == len(values)
    assert [float(row[f"{column}{end}"]) for end in ("_low", "_high")] == pytest.approx(interval)
    assert float(row[column]) == pytest.approx(np.mean(values))


@pytest.fixture
def models(tmp_path):
    """Three models that differ, as the runs of a sweep do."""
    paths = [tmp_path / "runs [1]" / str(seed) / "model.pt" for seed in range(3)]
    for seed, path in enumerate(paths):
        path.parent.mkdir(parents=True)
        torch.manual_seed(seed)
        risnet.save_model(risnet.Pipeline(risnet.RandomInit(seed=seed), risnet.UnrolledAP(3)), path)
    return [f"'{path}'" for path in paths]


def test_a_sweep_over_seeds_ends_in_a_row_for_each_scheme_and_setting(command, capsys):
    sweep = command("train", *QUICK, "logger=none", "seed=0,1,2", "learning_rate=0.01,0.1", "--multirun")
    runs, summary = read_csv(sweep / "results.csv"), read_csv(sweep / "summary.csv")
    schemes = ("model", "untrained", "eigen_ap")
    assert [(x["learning_rate"], x["scheme"]) for x in summary] == [(x, y) for x in ("0.01", "0.1") for y in schemes]
    for row, scheme, column in (
        (0, "model", "sum_rate"),
        (3, "model", "val_objective"),
        (5, "eigen_ap", "sum_rate_difference"),
    ):
        own = [x for x in runs if (x["scheme"], x["learning_rate"]) == (scheme, summary[row]["learning_rate"])]
        assert_is_the_mean_of(summary[row], own, column)
    assert not {"seed", "job"} & set(summary[0])
    last = capsys.readouterr().out.rpartition("\n\n")[2]
    assert (last.count("eigen_ap"), "sum rate minus model's" in last, "over 3 values of seed" in last) == (
        2,
        True,
        True,
    )
    assert (sweep / "summary.tex").read_text().count(r"eigen\_ap & $3$") == 2
    for jobs, is_mixed in ((f"{sweep}/*/model.pt", True), (f"{{a:[{sweep}/0/model.pt,{sweep}/2/model.pt]}}", False)):
        command("compare", *SIZES, "scheme=[]", f"checkpoint={jobs}")
        assert ("they differ in learning_rate" in capsys.readouterr().err) == is_mixed


def test_a_comparison_is_averaged_over_the_channels_seed_without_its_failed_jobs(command, tmp_path):
    with pytest.raises(SystemExit, match="1 of 3 jobs failed"):
        command("compare", *SIZES, "scheme=[eigen_ap]", "data.seed=0,-1,2", "hydra.sweep.dir=sweep", "--multirun")
    (row,) = read_csv(tmp_path / "sweep" / "summary.csv")
    assert_is_the_mean_of(row, [run for run in read_csv(tmp_path / "sweep" / "results.csv") if run["scheme"]])


def test_a_shares_interval_stays_between_0_and_1():
    runs = [{"scheme": "a", "nulled_fraction": x, "nulled_fraction_low": 0, "samples": 4} for x in (0.25, 1)]
    (row,) = over_runs(runs, ())
    assert [row[f"nulled_fraction{end}"] for end in ("_low", "", "_high")] == [0, 0.625, 1]


@pytest.mark.parametrize("way", ["dict", "pattern", "names"])
def test_checkpoints_under_one_name_are_one_curve_with_a_band(command, monkeypatch, tmp_path, models, way, capsys):
    name, keys = {
        "dict": ("ours", [f"checkpoint={{ours:[{','.join(models)}]}}", "figure.plot.names.ours=Ours"]),
        "pattern": ("checkpoint", [f"checkpoint={tmp_path}/runs [1]/*/model.pt", "figure.plot.names.checkpoint=Ours"]),
        "names": (
            "Ours",
            [f"checkpoint=[{','.join(models)}]", *(f"figure.plot.names.checkpoint_{n}=Ours" for n in "123")],
        ),
    }[way]
    figures = []
    monkeypatch.setattr("risnet.plot.style.save_figure", lambda figure, path: figures.append(figure))
    run = command("figure", *FIGURE, *keys)
    each, summary = (read_csv(run / f"sum_rate_csi_error{end}.csv") for end in ("", "_summary"))
    ours = [row for row in summary if row["scheme"] == name]
    for row in ours:
        runs = [x for x in each if re.search(r"_\d$", x["scheme"]) and x["data.csi_error"] == row["data.csi_error"]]
        assert_is_the_mean_of(row, runs, and_channels=True)
        assert_is_the_mean_of(row, runs, "sum_rate_difference", and_channels=True)
    (axes,) = figures[0].axes
    assert len(axes.lines) == len(summary) // 2 == len(each) // 2 - 2
    assert axes.lines[-1].get_label() == "Ours (3 runs)"
    assert list(axes.lines[-1].get_ydata()) == [float(row["sum_rate"]) for row in ours]
    band = axes.collections[-1].get_paths()[0].vertices[:, 1]
    assert set(band) == {float(row[f"sum_rate_{end}"]) for row in ours for end in ("low", "high")}
    assert "warning" not in capsys.readouterr().err


def test_the_runs_curves_against_the_iteration_are_joined_step_by_step(command, tmp_path, models):
    run = command("figure", "figure=convergence", *SIZES, f"checkpoint={tmp_path}/runs [1]/*/model.pt")
    rows = [row for row in read_csv(run / "convergence_summary.csv") if row["scheme"] == "checkpoint"]
    assert [(row["iteration"], row["runs"]) for row in rows] == [(step, "3") for step in "123"]


def test_each_point_of_a_figure_may_have_runs_of_its_own(command, tmp_path):
    for error, seed in ((0.01, 0), (0.01, 1), (0.01, 2), (0.1, 0), (0.1, 1)):
        (tmp_path / str(error)).mkdir(exist_ok=True)
        risnet.save_model(risnet.Pipeline(risnet.RandomInit(seed=seed)), tmp_path / str(error) / f"{seed}.pt")
    run = command("figure", *FIGURE, "checkpoint=${data.csi_error}/*.pt")
    rows = read_csv(run / "sum_rate_csi_error_summary.csv")
    assert [row["runs"] for row in rows if row["scheme"].startswith("checkpoint")] == ["3", "2"]


def test_a_list_of_checkpoints_stays_apart_and_a_comparison_joins_those_of_one_name(command, models, capsys):
    apart = command("compare", *SIZES, "scheme=[]", f"checkpoint=[{','.join(models)}]")
    assert [row["scheme"] for row in read_csv(apart / "results.csv")] == [f"checkpoint_{n}" for n in "123"]
    assert not (apart / "summary.csv").exists()
    joined = command("compare", *SIZES, "scheme=[]", f"checkpoint={{ours:[{','.join(models)}]}}")
    (row,) = read_csv(joined / "summary.csv")
    assert_is_the_mean_of(row, read_csv(apart / "results.csv"), and_channels=True)
    assert "sum_rate_difference" not in row  # it could only be from one of the runs
    assert re.search(r"\| ours +\| +3 \|", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("nowhere/*/model.pt", "no file matches"),
        ("{{ours:[]}}", "one or more different files"),
        ("{{ours:[{0},{0}]}}", "one or more different files"),
        ("[[{0},{1}],[[{2}]]]", "to group files"),
        ("{{eigen_ap:{0}}}", "has the name of the checkpoint eigen_ap"),
        ("{{a:[{0},{1}],a_1:{2}}}", "both be called a_1"),
    ],
)
def test_bad_checkpoints_are_named(command, models, value, message):
    with pytest.raises(SystemExit, match=message):
        command("compare", *SIZES, "scheme=[eigen_ap]", f"checkpoint={value.format(*models)}")


@pytest.mark.with_plots
def test_a_downlinks_table_says_what_zero_forcing_stands_on_and_nothing_of_nulls(command, capsys):
    run = command("compare", "data=downlink", *SIZES, "scheme=[zero_forcing,random_wmmse]")
    for table in (capsys.readouterr().out, (run / "results.tex").read_text()):
        assert re.search(r"zero\\?_forcing, on risnet's phases", table)
        assert (table.count("risnet's phases"), "nulled" in table) == (1, False)
    assert not [tag for tag in events(run, "zero_forcing").Tags()["scalars"] if "null" in tag or "isr" in tag]
    assert [row["scheme"] for row in read_csv(run / "results.csv")] == ["zero_forcing", "random_wmmse"]


def test_a_table_has_only_the_columns_that_its_problem_gives_a_meaning():
    def titles(scheme, users):
        return set(re.findall("min rate|nulled|iterations", str(risnet.compare({"a": scheme}, draw(users, 3)))))

    assert titles(risnet.AlternatingProjection(5), 3) == {"min rate", "nulled", "iterations"}  # it fails, and says so
    assert titles(risnet.RandomInit(), 3) == {"min rate"}
    assert titles(risnet.AlternatingProjection(5), 1) <= {"iterations"}


@pytest.mark.parametrize("bar", ["off", "no terminal", "drawn"])
def test_epochs_reach_the_log_file_and_each_scalar_is_logged_once(command, capsys, monkeypatch, bar):
    monkeypatch.setattr("sys.stdout.isatty", lambda: bar == "drawn")
    run = command("train", *QUICK[:-1], f"trainer.enable_progress_bar={bar != 'off'}")
    lines = re.findall(r"^Epoch \d: step \d, .*val/sum_rate", (run / "risnet.log").read_text(), re.MULTILINE)
    assert len(lines) == 2
    assert capsys.readouterr().out.count(lines[0]) == (bar != "drawn")
    scalars = events(run, "model")
    curves = [tuple((x.step, x.value) for x in scalars.Scalars(tag)) for tag in scalars.Tags()["scalars"]]
    assert len(set(curves)) == len(curves)
    assert all(len(dict(curve)) == len(curve) for curve in curves)
