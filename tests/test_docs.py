"""Run the examples in the docs and in the docstrings."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import shutil

import numpy as np
import pytest
import scipy.io
import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

import risnet
from risnet.cli.runs import Result
from risnet.experiments.schemes import build_source, plain
from tests.helpers import ROOT, draw, read_csv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

RELEASED = sorted((ROOT / "tests" / "stored").glob("manual_v*.md"))


def when(page):
    """The earlier manuals are mostly today's over again."""
    return [pytest.mark.full] * (page in RELEASED)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """The files that the docs suppose a user to have."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    channel = draw(3, 20, 8, direct_db=-125)
    hops = {"H_t": channel.tx.numpy().T, "H_r": channel.rx.numpy().T}
    scipy.io.savemat("mine.mat", hops)
    patterns = np.exp(2j * np.pi * np.random.default_rng(0).random((12, 20)))
    np.savez("recorded.npz", patterns=patterns, measured=risnet.measure(channel, patterns, 0))
    states = np.random.default_rng(0).integers(0, 2, (48, 16))
    readings = risnet.measure(draw(1, 16, 1)[0], 1 - 2.0 * states, 0, feedback="power_db").flatten()
    rows = [f"0x{int(''.join(map(str, row)), 2):04X},{x + 30:.0f}" for row, x in zip(states, readings, strict=True)]
    (tmp_path / "log.csv").write_text("\n".join(["pattern,rssi (dBm)", *rows]))
    (tmp_path / "states.csv").write_text("code,magnitude (dB),phase (deg)\n0,-5.2,0\n1,-4.7,92\n")
    scipy.io.savemat("direct.mat", hops | {"H_d": channel.direct.numpy().transpose(1, 2, 0)})


@pytest.mark.parametrize(
    "page", [pytest.param(x, id=x.name, marks=when(x)) for x in (*PAGES, *RELEASED) if blocks(x, "python")]
)
@pytest.mark.usefixtures("users_files")
@pytest.mark.filterwarnings("error:.*near field")
def test_python_examples(page):
    names = {"__name__": __name__}
    exec("\n".join(blocks(page, "python")), names)
    if "ElementNetwork" in names:  # the guide shows how far it gets
        network, untrained, solver = (row["sum_rate"] for row in names["table"])
        assert untrained < 0.7 * solver < 0.9 * solver < network


LINES = {
    line: when(page)
    for page in (*RELEASED, *PAGES)
    for block in blocks(page, "sh")
    for line in block.replace("\\\n", "").splitlines()
    if re.match(r"(scripts/run )?risnet-", line)
}


@pytest.mark.parametrize("line", [pytest.param(line, marks=marks) for line, marks in LINES.items()])
@pytest.mark.usefixtures("users_files")
def test_command_lines(command, capsys, monkeypatch, line):
    """`risnet-solve` is quick, and runs. The others stop once their config is checked, which must hold each key."""
    program, *arguments = shlex.split(line.removeprefix("scripts/run "), comments=True)
    name, configs = program.removeprefix("risnet-"), []
    if name == "solve":
        command(name, *arguments)
        printed = capsys.readouterr()
        assert ("Wrote" in printed.out, "near field" in printed.err) == (True, False)
        return
    if "--multirun" in arguments:  # the first job of the sweep
        arguments = [a.split(",")[0].replace("interval(", "") for a in arguments if a != "--multirun"]

    def job(cfg, run_dir):
        configs.append((cfg, HydraConfig.get()))
        if "path" not in cfg.data:
            build_source(cfg.data)
        return Result()

    monkeypatch.setattr(f"risnet.cli.{name}.{name}", job)
    command(name, *arguments)
    ((cfg, hydra),) = configs
    assert "warning" not in capsys.readouterr().err
    for key, _, text in (argument.lstrip("+").partition("=") for argument in arguments if "=" in argument):
        if key == "scheme":
            assert list(cfg.scheme) == yaml.safe_load(text)
        elif key in hydra.runtime.choices:
            assert hydra.runtime.choices[key] == text
        else:
            value = OmegaConf.select(hydra, key[6:]) if key.startswith("hydra.") else OmegaConf.select(cfg, key)
            assert plain(value) in (text, yaml.safe_load(re.sub(r":(?=[\['])", ": ", text))), key


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(risnet.__path__, "risnet.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


def test_links_lead_somewhere_and_the_api_page_is_complete():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
            other = page.parent / target if target else page
            assert other.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", other.read_text(encoding="utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], f"{page}: {anchor}"
    api = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert [name for name in risnet.__all__ if not re.search(rf"`{name}\b", api)] == []


def test_the_network_on_noisy_estimates_learns():
    before, after = runpy.run_path(str(ROOT / "docs/examples/from_estimates.py"))["main"]()
    assert after > 1.08 * before


@pytest.mark.usefixtures("users_files")
def test_a_model_of_ones_own(command):
    own = ["--config-dir", "docs/examples/my_conf"]
    run = command("train", *own, "model=mine", "experiment=debug")
    with pytest.raises(SystemExit, match=r"my_init\.MyInit"):
        command("compare", *own, f"checkpoint={run / 'model.pt'}")
    sizes = ["data.users=3", "data.elements=20", "data.samples=8", "scheme=[]"]
    again = command("compare", *own, *sizes, f"checkpoint={run / 'model.pt'}", "allow=[my_init.MyInit]")
    assert read_csv(again / "results.csv")[0]["sum_rate"] == read_csv(run / "results.csv")[0]["sum_rate"]
    one_point = ["figure=rician_factor", "figure.axes.factor.values=[10]", *sizes[:3]]
    drawn = command("figure", *own, *one_point, f"checkpoint={run / 'model.pt'}", "allow=[my_init.MyInit]")
    (row,) = (row for row in read_csv(drawn / "rician_factor.csv") if row["scheme"] == "checkpoint")
    assert float(row["sum_rate"]) == pytest.approx(float(read_csv(run / "results.csv")[0]["sum_rate"]), rel=1e-4)


@pytest.mark.usefixtures("users_files")
def test_a_network_with_a_head_learns_an_objective_of_ones_own_and_scores_the_same_in_each_command(command):
    own = ["--config-dir", "docs/examples/my_conf"]
    run = command("train", *own, "experiment=fair", "trainer.max_epochs=1", "steps_per_epoch=15", "data.samples=8")
    scores = {row["scheme"]: float(row["objective"]) for row in read_csv(run / "results.csv")}
    assert scores["untrained"] < scores["model"] < scores["maximize"]
    own += ["data=downlink", "data.users=2", "data.antennas=4", "data.elements=32", "data.direct_loss=null"]
    own += ["data.samples=8", "objective=my_downlink.fairness", f"checkpoint={run / 'model.pt'}"]
    own += ["allow=[my_downlink.ElementNetwork,my_downlink.fairness]"]
    for workers in (1, 2):
        (row,) = read_csv(command("compare", *own, "scheme=[]", f"workers={workers}") / "results.csv")
        assert float(row["objective"]) == pytest.approx(scores["model"], rel=1e-3)
    solved = command("solve", *own, "save_channels=true")
    with np.load(solved / "solution.npz") as saved:
        rates = risnet.rates(risnet.load_channel(solved / "channels.npz"), (saved["v"], saved["precoder"]))
    assert (rates + 1e-3).log().sum(-1).mean().item() == pytest.approx(scores["model"], rel=1e-3)


@pytest.mark.usefixtures("users_files")
def test_a_figure_of_ones_own(command):
    run = command("figure", "--config-dir", "docs/examples/my_conf", "figure=rician_factor", "data.samples=4")
    rows = read_csv(run / "rician_factor.csv")
    assert [row["data.rician_factor"] for row in rows if row["scheme"] == "nulling"] == ["1", "10", "100"]
    assert len({row["sum_rate"] for row in rows}) == 6


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_lightning_loop_of_ones_own_learns(precision, recwarn):
    before, after = runpy.run_path(str(ROOT / "docs/examples/own_loop.py"))["main"](precision)
    assert after > before + 0.1
    assert not [warning for warning in recwarn if "batch_size" in str(warning.message)]
