import argparse
import re
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.stats
from hydra._internal.utils import get_args_parser

import risnet
from risnet.cli.arguments import config_directory
from risnet.experiments.schemes import Conditions, build_pipeline, build_schemes, build_source
from risnet.learned.storage import RELEASED
from tests.helpers import assert_unit_modulus, config, draw, executable, numpy_rates, read_csv, read_npz, shell

SMALL = ["data.users=3", "data.elements=20", "data.samples=6"]


def choices(group):
    return sorted(path.stem for path in (config_directory() / group).glob("*.yaml"))


DOWNLINK_SCHEMES = ("no_surface", "random_wmmse", "unrolled_downlink", "wmmse_fp", "wmmse_rcg", "zero_forcing")
PILOT_SCHEMES = ("closed_loop", "least_squares", "lmmse", "shapeless", "site_lmmse", "pretrained_pilots")
PILOT_SCHEMES += ("beam_sweep", "best_random", "greedy_flips", "sample_means", "pretrained_powers")


@pytest.mark.parametrize("name", choices("scheme"))
def test_every_scheme_runs(name):
    data = ["data=downlink"] * (name in DOWNLINK_SCHEMES or name == "pretrained_pilots" or "min_power" in name)
    data += ["rates=0.1"] * ("min_power" in name)
    data += ["data.users=2", "data.elements=8", "data.power_dbm=20"] * (name != "pretrained_pilots")
    data = ["data=link", "surface.bits=1"] if name == "pretrained_powers" else data
    knowledge = "data.frames=3" if name in PILOT_SCHEMES else "data.csi_error=0.1"
    data += ["data.age=1", "data.speed=10"] * (name in ("age_aware", "linear_predictor"))
    cfg = config("compare", f"scheme=[{name}]", "data.samples=2", knowledge, *data)
    source = build_source(cfg.data)
    v = build_schemes(cfg, Conditions(cfg, source), cfg.scheme)[name](source.test()[0]).v
    assert_unit_modulus(v + (name == "no_surface"))


@pytest.mark.parametrize("name", choices("experiment"))
def test_every_experiment_builds(name):
    cfg = config("train", f"experiment={name}")
    model, source = build_pipeline(cfg.model).eval(), build_source(cfg.data)
    assert_unit_modulus(Conditions(cfg, source).from_pilots(model)(source.training(2, (0,)).seen).v)
    if name in RELEASED:
        model.load_state_dict(risnet.pretrained(name).state_dict())


def test_the_table_is_right(command, tmp_path, capsys):
    channel = draw(3, 12, 10).with_levels(power=2, noise=1e-12)
    risnet.save_channel(channel, tmp_path / "mine.npz")
    run = command("compare", "data=file", "data.path=mine.npz", "scheme=[eigen_ap,sum_rate_fast]")
    row, rates = read_csv(run / "results.csv")[0], numpy_rates(channel, risnet.AlternatingProjection()(channel).v)
    for name, values in (("sum_rate", rates.sum(-1)), ("min_rate", rates.min(-1))):
        low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval()
        assert [float(row[name + end]) for end in ("", "_low", "_high")] == pytest.approx([values.mean(), low, high])
    assert float(row["nulled_fraction"]) == 0
    assert float(row["nulled_fraction_high"]) == pytest.approx(0.2775, abs=1e-4)  # Wilson's, for 0 of 10
    better = numpy_rates(channel, risnet.maximize_sum_rate(channel, "fast").v).sum(-1)
    paired = scipy.stats.ttest_rel(better, rates.sum(-1)).confidence_interval()
    other = read_csv(run / "results.csv")[1]
    assert [float(other[f"sum_rate_difference_{end}"]) for end in ("low", "high")] == pytest.approx(paired)
    printed = capsys.readouterr().out
    assert "K=3, N=12, 10 samples, no direct links, power 33.0 dBm, noise -90.0 dBm" in printed
    assert "too few elements" in printed


def test_schemes_see_the_estimate_and_are_scored_on_the_truth(command):
    (row,) = read_csv(command("compare", *SMALL, "scheme=[nulling]", "data.csi_error=0.01") / "results.csv")
    assert float(row["nulled_fraction"]) == 0


@pytest.mark.parametrize("format", ["npz", "mat", "csv"])
def test_solution_files(command, format):
    run = command("solve", *SMALL, "objective=min_rate", "bits=2", f"format={format}", "save_channels=true")
    channel, path = risnet.load_channel(next(run.glob("channels.*"))), run / f"solution.{format}"
    if format == "csv":
        rows = read_csv(path)
        stored = {
            name: np.array([[float(row[f"{column}_{i}"]) for i in range(count)] for row in rows])
            for name, column, count in (("phase", "phase", 20), ("m", "m", 20), ("rates", "rate", 3))
        } | {"format_version": int(rows[0]["format_version"]), "status": [row["status"] for row in rows]}
    else:
        stored = dict(read_npz(path)) if format == "npz" else scipy.io.loadmat(path)
        np.testing.assert_allclose(stored["v"], np.exp(1j * stored["phase"]), atol=1e-6)
    np.testing.assert_allclose(np.exp(1j * stored["phase"]), 1j ** stored["m"], atol=1e-6)
    np.testing.assert_allclose(stored["rates"], numpy_rates(channel, 1j ** stored["m"]), atol=1e-4)
    assert (stored["format_version"], np.size(stored["status"])) == (1, 6)


@pytest.mark.parametrize("name", ["my file.MAT", "a,b (1).mat", "通道é's.mat"])
def test_matlab_files_with_awkward_names(command, tmp_path, name):
    channel = draw(samples=1)[0]
    with (tmp_path / name).open("wb") as file:
        scipy.io.savemat(file, {"H_t": channel.tx.numpy().T, "H_r": channel.rx.numpy().T})
    reading = ["data=file", f"data.path={name}", "data.tx=H_t", "data.rx=H_r", "data.axes=element user"]
    command("solve", *reading, "data.power_dbm=20", "scheme=eigen_ap", f"output={name}.npz")
    with np.load(tmp_path / f"{name}.npz") as stored:
        np.testing.assert_allclose(stored["rates"], numpy_rates(channel.with_levels(power=0.1), stored["v"]))


def test_an_output_is_replaced_only_on_request(command, tmp_path):
    (tmp_path / "out.csv").write_text("mine")
    with pytest.raises(SystemExit, match="exists"):
        command("solve", *SMALL, "output=out.csv")
    assert (tmp_path / "out.csv").read_text() == "mine"
    command("solve", *SMALL, "output=out.csv", "overwrite=true")
    assert len(read_csv(tmp_path / "out.csv")) == 6


def test_an_earlier_run_is_not_written_over(command, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "results.csv").write_text("mine")
    with pytest.raises(SystemExit, match="holds an earlier run"):
        command("compare", *SMALL, "hydra.run.dir=run")
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["results.csv"]


def test_normalized_channels_with_physical_noise_get_a_warning(command, tmp_path, capsys):
    channel = draw()
    np.savez(tmp_path / "unit.npz", tx=channel.tx.sgn(), rx=channel.rx.sgn())
    command("solve", "data=file", "data.path=unit.npz", "objective=nulling")
    assert "implausible" in capsys.readouterr().err


@pytest.mark.parametrize(("encoding", "top"), [("utf-8-sig", ""), ("utf-16", ""), ("utf-8", "---\n# Gebäude 3\n")])
def test_yaml_saved_on_windows(command, tmp_path, capsys, encoding, top):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "small.yaml").write_text(
        top + "# @package _global_\ndata:\n  users: 2\n", encoding, newline="\r\n"
    )
    command("solve", "--config-dir", tmp_path, "+mine=small", "effort=fast")
    assert "K=2," in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data=file"], "needs data.path"),
        (["data=file", "data.path=absent.npz"], "no file absent.npz"),
        (["data.users=many"], "users must be a whole number"),
        (["effort=most"], "effort must be one of"),
        (["output=answer.txt"], "npz, mat, csv"),
        (["objective=nulling", "bits=2"], "survives neither"),
        (["objective=min_rate", "weights=[1,2,3]"], "weights go with"),
    ],
)
def test_mistakes_get_one_line(command, overrides, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}.*$"):
        command("solve", *overrides)


def test_an_unknown_key_gets_a_short_message(tmp_path):
    done = subprocess.run([executable("risnet-compare"), "data.user=3"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0
    assert "data.user" in done.stderr
    assert len(done.stderr.splitlines()) < 10


@pytest.mark.parametrize("launcher", ["joblib", pytest.param("submitit_local", marks=pytest.mark.full)])
def test_sweeps(tmp_path, launcher):
    sweep = ["--multirun", f"hydra/launcher={launcher}", *SMALL, "effort=fast", "data.power_dbm=20,40"]
    shell(executable("risnet-solve"), *sweep, cwd=tmp_path)
    weak, strong = (read_npz(path)["rates"].mean() for path in sorted(tmp_path.glob("outputs/solve/*/*/solution.npz")))
    assert weak + 2 < strong
    assert [row["data.power_dbm"] for row in read_csv(*tmp_path.glob("outputs/solve/*/results.csv"))] == ["20", "40"]


def test_a_sweep_outlives_a_failed_job_and_ends_with_one_table(command, capsys, tmp_path):
    with pytest.raises(SystemExit, match=r"1 of 3 jobs failed.*job 1: users must be"):
        command("solve", "--multirun", "data.samples=2", "effort=fast", "data.users=2,0,3")
    rows = read_csv(*tmp_path.glob("outputs/solve/*/results.csv"))
    assert [(row["data.users"], bool(row["sum_rate"]), bool(row["error"])) for row in rows] == [
        ("2", True, False),
        ("0", False, True),
        ("3", True, False),
    ]
    assert "effort" not in rows[0]
    assert re.search(r"\| job \| data.users \| +scheme \|.*\| +0 \| +failed \|", capsys.readouterr().out, re.DOTALL)


def test_the_parser_survives_the_check_of_help_texts_in_python_3_14(command, monkeypatch, capsys):
    add_argument = argparse._ActionsContainer.add_argument

    def checked(self, *names, **settings):
        self._check_help(action := add_argument(self, *names, **settings))
        return action

    monkeypatch.setattr(argparse._ActionsContainer, "add_argument", checked)
    monkeypatch.setattr(argparse._ActionsContainer, "_check_help", lambda _, a: "%" in (a.help or ""), raising=False)
    with pytest.raises(TypeError, match="LazyCompletionHelp"):
        get_args_parser()
    command("solve", "--cfg", "job")
    assert "effort:" in capsys.readouterr().out
