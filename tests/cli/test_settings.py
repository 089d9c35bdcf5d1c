"""A setting means what it says, or is refused by name."""

import html
import re

import numpy as np
import pytest
import torch
from tensorboard.plugin_util import markdown_to_safe_html

import risnet
from risnet.cli.arguments import for_hydra
from risnet.experiments.comparison import true_history
from risnet.experiments.data import Batch
from tests.helpers import QUICK, draw, events, numpy_rates, read_csv

SMALL = ["data.users=3", "data.elements=20", "data.samples=4"]


@pytest.mark.parametrize("no", ["no", "off", "False", "'false'"])
def test_no_means_no(command, tmp_path, no):
    (tmp_path / "keep.csv").write_text("mine")
    with pytest.raises(SystemExit, match="exists"):
        command("solve", *SMALL, "output=keep.csv", f"overwrite={no}")
    assert (tmp_path / "keep.csv").read_text() == "mine"
    risnet.save_channel(channel := draw(), tmp_path / "a.npz")
    with np.load(command("solve", "data.path=a.npz", f"data.conjugate_rx={no}") / "solution.npz") as stored:
        np.testing.assert_allclose(stored["rates"], numpy_rates(channel, stored["v"]))


@pytest.mark.parametrize(
    "call",
    [
        lambda path: risnet.save_channel(draw(), path, overwrite="no"),
        lambda path: risnet.save_model(risnet.EigenInit(), path, overwrite="no"),
        lambda path: risnet.load_channel(path, conjugate_rx="no"),
        lambda path: risnet.UnrolledAP(learnable="no"),
        lambda path: risnet.Scenario(linear="no"),
        lambda path: risnet.EigenInit()(draw(), history="no"),
    ],
)
def test_text_is_no_flag_in_python(tmp_path, call):
    risnet.save_channel(draw(samples=2), path := tmp_path / "a.pt")
    with pytest.raises(ValueError, match="got 'no'"):
        call(path)
    assert len(risnet.load_channel(path)) == 2


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("train", "+lr=0.1", "key lr; the nearest is learning_rate"),
        ("train", "+model.init.step=3", "nearest is model.init.steps"),
        ("train", "+trainer.max_epoch=3", "nearest is trainer.max_epochs"),
        ("compare", "+data.user=3", "nearest is data.users"),
        ("solve", "efort=best", "nearest is effort"),
        ("solve", "overwrite=maybe", "overwrite must be true or false"),
        ("solve", "bits=1.5", "bits must be a whole number"),
        ("solve", "data.samples=100000000", "over the limit"),
        ("solve", "data.elements=100000000000000000039", "outside the limit"),
        ("figure", "+figure.plot.titel=x", "nearest is figure.plot.title"),
    ],
)
def test_mistaken_keys_get_one_line(command, name, override, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}.*$"):
        command(name, override)


def test_keys_of_a_users_yaml_are_checked_unless_they_are_interpolated(command, tmp_path, capsys):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "typo.yaml").write_text("# @package _global_\nobjectve: min_rate\n")
    (tmp_path / "mine" / "fine.yaml").write_text("# @package _global_\nk: 2\ndata:\n  users: ${k}\n")
    with pytest.raises(SystemExit, match="key objectve; the nearest is objective"):
        command("solve", "--config-dir", tmp_path, "+mine=typo")
    command("solve", "--config-dir", tmp_path, "+mine=fine", "effort=fast")
    assert "K=2," in capsys.readouterr().out


def test_a_setting_that_another_leaves_idle_gets_a_warning(command, capsys):
    command("solve", *SMALL, "scheme=eigen_ap", "effort=best")
    assert "effort has no effect beside scheme" in capsys.readouterr().err


def test_the_version_is_risnets(command, capsys):
    with pytest.raises(SystemExit):
        command("solve", "--version")
    assert capsys.readouterr().out == f"risnet {risnet.__version__}\n"


@pytest.mark.parametrize("path", ["C:\\my data\\", "C:\\it's\\\\", "a\\'b"])
def test_backslashes_reach_the_config(path):
    from hydra.core.override_parser.overrides_parser import OverridesParser

    assert OverridesParser.create().parse_overrides(for_hydra("solve", [f"output={path}"]))[0].value() == path


@pytest.mark.with_plots
def test_a_schemes_name_stays_text(command, tmp_path, capsys):
    names = ["../../x", "$\\foo$ | a", "=1+1", "![a](b.png) _c_ <i>d</i> &lt;"]
    (tmp_path / "scheme").mkdir()
    text = "".join(f"'{name}':\n  init: {{_target_: risnet.EigenInit}}\n" for name in names)
    (tmp_path / "scheme" / "odd.yaml").write_text(text)
    run = command("compare", "--config-dir", tmp_path, *SMALL, "scheme=[odd]")
    assert all(run in path.parents for path in (tmp_path / "outputs").rglob("*") if path.is_file())
    assert [row["scheme"] for row in read_csv(run / "results.csv")] == [*names[:2], "'=1+1", names[3]]
    summary = events(run, "summary").Tensors("results/text_summary")[0].tensor_proto.string_val[0]
    cells = re.findall(r"<tr>\s*<td[^>]*>(.*?)</td>", markdown_to_safe_html(summary))
    assert [html.unescape(cell) for cell in cells] == names
    lines = [line.replace("\\|", "") for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert len({line.count("|") for line in lines}) == 1


def test_the_debug_experiment_takes_a_file(command, tmp_path):
    risnet.save_channel(draw(3, 14, 20), tmp_path / "a.npz")
    assert read_csv(command("train", *QUICK, "data.path=a.npz") / "results.csv")[0]["samples"] == "3"


@pytest.mark.parametrize("scheme", [risnet.solver("sum_rate"), risnet.solver("sum_rate", csi_error=0.1)])
def test_curves_are_scored_on_the_true_channel(scheme):
    true = draw()
    seen = risnet.with_csi_error(true, 0.1)
    ends = true_history(scheme, Batch(seen, true)).sum_rate[:, -1]
    torch.testing.assert_close(ends, risnet.sum_rate(true, scheme(seen)))


@pytest.mark.with_plots
def test_the_charts_end_at_the_table(command):
    run = command("compare", *SMALL[:2], "data.samples=1", "scheme=[pretrained_sum_rate]", "data.csi_error=0.1")
    curve = events(run, "pretrained_sum_rate").Scalars("convergence/sum_rate")
    assert curve[-1].value == pytest.approx(float(read_csv(run / "results.csv")[0]["sum_rate"]), abs=1e-3)


def test_a_rounded_null_is_not_called_converged(command, capsys):
    run = command("solve", *SMALL, "scheme=nulling", "bits=1")
    assert "Status: 4 stalled" in capsys.readouterr().out
    with np.load(run / "solution.npz") as stored:
        assert (stored["status"] == risnet.Status.STALLED).all()
