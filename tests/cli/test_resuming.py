import shutil
import signal
import subprocess
import sys

import pytest
import torch

import risnet
from tests.helpers import QUICK, ROOT, draw, events, executable, read_csv, weights

RUN = [*QUICK, "trainer.max_epochs=3", "steps_per_epoch=4", "learning_rate=0.02", "data.users=2", "scheme=[]"]


def assert_same_weights(run, other):
    for file in ("model.pt", "checkpoints/last.ckpt"):
        torch.testing.assert_close(weights(run / file), weights(other / file), atol=0, rtol=0)


def last(run):
    return torch.load(run / "checkpoints" / "last.ckpt", weights_only=True)


def stopped(command, step, *overrides):
    return command("train", *overrides, f"+callbacks.stop={{_target_: probes.StopAt, step: {step}}}")


@pytest.mark.usefixtures("probe")
@pytest.mark.parametrize("more", [[], ["trainer.accumulate_grad_batches=2"]], ids=["plain", "accumulated"])
def test_a_run_stopped_at_any_step_resumes_to_the_same_weights(command, more):
    unbroken = command("train", *RUN, *more)
    for step in (1, 4, 7):
        first = stopped(command, step, *RUN, *more)
        assert last(first)["global_step"] < last(unbroken)["global_step"]
        resumed = command("train", f"resume={first}", "callbacks.stop=null")
        assert_same_weights(resumed, unbroken)
        assert read_csv(resumed / "results.csv")[1]["sum_rate"] == read_csv(unbroken / "results.csv")[1]["sum_rate"]
        curves = (events(run, "model").Scalars("val/sum_rate") for run in (resumed, unbroken))
        assert len({tuple((point.step, point.value) for point in curve) for curve in curves}) == 1


def test_a_time_limit_holds_for_one_sitting(command):
    first = command("train", *RUN, "+trainer.max_time={microseconds: 1}", "+trainer.min_steps=6")
    assert last(first)["global_step"] == 6
    assert_same_weights(command("train", f"resume={first}"), command("train", *RUN))


@pytest.mark.full
def test_a_killed_run_resumes(command, tmp_path):
    (tmp_path / "fatal.py").write_text(
        "import os, lightning\n"
        "class Kill(lightning.Callback):\n"
        "    def on_train_batch_end(self, trainer, *context):\n"
        "        if trainer.global_step == 6: os.kill(os.getpid(), 9)\n"
    )
    arguments = [*RUN, "callbacks.kill._target_=fatal.Kill", "hydra.run.dir=killed"]
    assert subprocess.run([executable("risnet-train"), *arguments], cwd=tmp_path).returncode == -signal.SIGKILL
    assert_same_weights(command("train", "resume=killed", "callbacks.kill=null"), command("train", *RUN))


def test_overrides_are_applied_or_refused_by_name(command):
    first = command("train", *RUN)
    for override in ("data.users=3", "learning_rate=0.005", "objective=min_rate", "model.init.steps=4", "seed=1"):
        with pytest.raises(SystemExit, match=f"{override} contradicts the run"):
            command("train", f"resume={first}", override)
    for override in ("optimizer=sgd", "experiment=sum_rate", "data=mixed"):
        with pytest.raises(SystemExit, match="contradicts the run"):
            command("train", f"resume={first}", override)
    longer = command("train", *RUN, f"resume={first}", "trainer.max_epochs=4", "data.samples=3", "logger=csv")
    assert (last(longer)["global_step"], read_csv(longer / "results.csv")[0]["samples"]) == (16, "3")
    assert (longer / "curves" / "metrics.csv").exists()


def test_a_run_on_a_file_resumes_on_those_channels_only(command, tmp_path, monkeypatch):
    for name, seed in (("mine.npz", 0), ("moved.npz", 0), ("other.npz", 1)):
        risnet.save_channel(draw(samples=12, seed=seed), tmp_path / name)
    first = command(
        "train", "data=file", "data.path=mine.npz", "scheme=[]", "steps_per_epoch=1", "trainer.max_epochs=1"
    )
    with pytest.raises(SystemExit, match=r"data\.path does not hold the channels"):
        command("train", f"resume={first}", "data.path=other.npz")
    assert last(command("train", f"resume={first}", "data.path=moved.npz", "trainer.max_epochs=2"))["global_step"] == 2
    monkeypatch.chdir(first)
    command("train", "resume=.", "trainer.max_epochs=2", "hydra.run.dir=again")
    assert last(first / "again")["global_step"] == 2


def test_a_stored_run_of_version_1_resumes(command, tmp_path):
    """It was stopped in mid-epoch, and its config leans on defaults that have changed."""
    shutil.copytree(ROOT / "tests/stored/run_v1", tmp_path / "old")
    repeated = ["experiment=debug", "model.init.steps=4", "learning_rate=0.02"]
    alone, again = (command("train", "resume=old", *overrides) for overrides in ([], repeated))
    assert last(alone)["global_step"] == 16
    with pytest.raises(SystemExit, match="bits=2 contradicts the run"):
        command("train", "resume=old", "surface.bits=2")
    assert last(alone)["risnet"]["architecture"] == last(tmp_path / "old")["risnet"]["architecture"]
    assert_same_weights(alone, again)
    unbroken = weights(tmp_path / "old" / "unbroken.pt")
    torch.testing.assert_close(weights(alone / "checkpoints/last.ckpt"), unbroken, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", ["pairs", "downlink"])
def test_a_stored_run_of_the_fourth_release_resumes(command, tmp_path, name):
    shutil.copytree(ROOT / f"tests/stored/run_v4_{name}", tmp_path / "old")
    resumed = command("train", "resume=old", "trainer.max_epochs=2")
    assert last(resumed)["global_step"] == 8
    unbroken = weights(tmp_path / "old" / "unbroken.pt")
    torch.testing.assert_close(weights(resumed / "checkpoints/last.ckpt"), unbroken, atol=0.005, rtol=0)


@pytest.mark.usefixtures("probe")
@pytest.mark.parametrize("origin", [["init_from=sum_rate"], ["model=error_aware", "data.csi_error=0.1", "bits=3"]])
def test_a_run_from_an_earlier_released_model_resumes_with_that_model(command, monkeypatch, tmp_path, origin):
    settings = ["experiment=debug", "data.elements=8", "scheme=[]", *origin]
    with monkeypatch.context() as earlier:
        risnet.save_model(risnet.Pipeline(risnet.LearnedInit(4)), tmp_path / "sum_rate.pt")
        earlier.setattr("risnet.learned.storage.WEIGHTS", tmp_path)
        first, unbroken = stopped(command, 2, *settings), command("train", *settings)
    resumed = command("train", f"resume={first}", "callbacks.stop=null")
    assert last(resumed)["risnet"]["architecture"] == last(unbroken)["risnet"]["architecture"]
    assert_same_weights(resumed, unbroken)


def test_a_checkpoint_of_version_1_resumes_without_its_run(command):
    run = command("train", "experiment=debug", f"resume={ROOT / 'tests/stored/checkpoint_v1.ckpt'}")
    assert last(run)["global_step"] == 4


def test_a_checkpoint_cannot_have_a_file_removed(command, tmp_path):
    content, precious = last(command("train", *RUN)), tmp_path / "keep.txt"
    precious.write_text("mine")
    states = [state for state in content["callbacks"].values() if "best_model_path" in state]
    assert states
    for run, named in (("a", "keep.txt"), ("b", f"file://{precious}"), ("c", "c/checkpoints/../../keep.txt")):
        for state in states:
            state |= {"best_model_path": named, "dirpath": str(tmp_path / run / "checkpoints")}
        torch.save(content, tmp_path / "foreign.ckpt")
        command("train", "resume=foreign.ckpt", "trainer.max_epochs=4", f"hydra.run.dir={run}")
        assert precious.read_text() == "mine"


def test_a_checkpoint_cannot_choose_where_to_write(command, tmp_path):
    run = command("train", *RUN)
    for section, entry in (
        ("logger", {"save_dir": "elsewhere"}),
        ("logger", {"name": "../../elsewhere"}),
        ("trainer", {"default_root_dir": "elsewhere"}),
        ("callbacks", {"x": {"_target_": "lightning.pytorch.callbacks.ModelCheckpoint", "dirpath": "elsewhere"}}),
        ("callbacks", {"x": {"_target_": "os.mkdir", "_args_": ["elsewhere"]}}),
    ):
        content = last(run)
        content["risnet_run"]["config"][section] |= entry
        torch.save(content, tmp_path / "foreign.ckpt")
        with pytest.raises(SystemExit, match=f"not known to be yours, and its {section}"):
            command("train", "resume=foreign.ckpt", "trainer.max_epochs=4")
        assert not list(tmp_path.rglob("elsewhere"))


def test_a_model_of_ones_own_needs_allow_only_on_another_account(command, probe, tmp_path, monkeypatch):
    first = command("train", *probe)
    monkeypatch.delitem(sys.modules, "probes")
    assert last(command("train", f"resume={first}", "trainer.max_epochs=3"))["global_step"] == 6
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    with pytest.raises(SystemExit, match=r"allow=\[probes.Probe\]"):
        command("train", f"resume={first}")
    assert command("train", f"resume={first}", "allow=[probes.Probe]")


def test_a_resumed_run_keeps_its_states_and_its_empty_list_of_schemes(command, tmp_path):
    (tmp_path / "cell.csv").write_text("code,dB,deg\n1,-1,170\n0,-2,0\n")
    keys = [*RUN, "surface.states=cell.csv"]
    first, unbroken = command("train", *keys, "+trainer.max_time={microseconds: 1}"), command("train", *keys)
    (tmp_path / "cell.csv").write_text("code,dB,deg\n1,-9,40\n0,-2,0\n")
    with pytest.raises(SystemExit, match=r"surface\.states no longer holds what the run was trained on"):
        command("train", f"resume={first}", "surface.states=cell.csv")
    (tmp_path / "cell.csv").unlink()
    resumed = command("train", f"resume={first}")
    assert_same_weights(resumed, unbroken)
    assert [row["scheme"] for row in read_csv(resumed / "results.csv")] == ["model", "untrained"]

    solve = ["data.users=2", "data.elements=8", "data.samples=1", f"checkpoint={resumed / 'model.pt'}"]
    bits = read_csv(command("solve", *solve, "format=csv") / "solution.csv")[0]
    line = (command("solve", *solve, "format=hex") / "solution.hex").read_text()
    assert f"{int(line, 16):08b}" == "".join(bits[f"label_{n}"] for n in (4, 5, 6, 7, 0, 1, 2, 3))  # top row first
