import signal
import subprocess
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risnet
from risnet.experiments.data import FileChannels, GeneratedChannels
from risnet.training.losses import Objective
from tests.support import ROOT, draw, executable, numpy_rates, phases, read_csv, shell

QUICK = ["experiment=debug", "model.init.steps=3", "model.unrolled.steps=3", "trainer.enable_progress_bar=false"]

PROBES = '''
import os, pathlib, torch

class Probe(torch.nn.Module):
    """Writes down what each rank sees, and can turn NaN after some training steps."""

    def __init__(self, fail_after=None):
        super().__init__()
        self.phase, self.calls, self.fail_after = torch.nn.Parameter(torch.zeros(20)), 0, fail_after

    def forward(self, channel, v=None):
        self.calls += self.training
        with pathlib.Path(f"rank{os.environ.get('LOCAL_RANK', 0)}.txt").open("a") as file:
            print(self.training, channel.tx.abs().sum().item(), self.phase.sum().item(), file=file)
        broken = self.fail_after is not None and self.calls > self.fail_after
        return (1j * self.phase).exp().expand(len(channel), -1) * (torch.nan if broken else 1)
'''


@pytest.fixture
def probe(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "probes.py").write_text(PROBES)
    (tmp_path / "model" / "probe.yaml").write_text("init: {_target_: probes.Probe, fail_after: null}")
    return ["--config-dir", tmp_path, "experiment=debug", "model=probe", "trainer.enable_progress_bar=false"]


def events(run, name):
    return EventAccumulator(str(run / "tensorboard" / name)).Reload()


def weights(path):
    return torch.load(path, weights_only=True)["risnet"]["weights"]


def test_the_main_job(command):
    sizes = ["data.users=4", "data.elements=30", "data.samples=32", "data.validation_samples=32", "batch_size=16"]
    run = command("train", "experiment=debug", *sizes, "steps_per_epoch=15")
    model, ap = read_csv(run / "results.csv")
    assert (model["scheme"], ap["scheme"]) == ("model", "eigen_ap")
    assert float(model["sum_rate"]) > 1.3 * float(ap["sum_rate"])

    curve, line = (events(run, name).Scalars("val/sum_rate") for name in ("model", "eigen_ap"))
    assert curve[1].value > curve[0].value
    assert [point.step for point in curve] == [point.step for point in line]
    assert {"train/loss", "convergence/max_isr_db", "test/sum_rate"} <= set(events(run, "model").Tags()["scalars"])
    assert set(events(run, "model").Tags()["images"]) == {"first_channel/gains", "first_channel/phases"}
    assert events(run, "model").PluginTagToContent("hparams")
    assert events(run, "summary").Tags()["tensors"] == ["results/text_summary"]
    assert (run / "plots" / "convergence.png").exists()

    again = command("compare", *sizes[:3], "scheme=[eigen_ap]", f"checkpoint={run / 'checkpoints' / 'last.ckpt'}")
    assert read_csv(again / "results.csv")[1]["sum_rate"] == model["sum_rate"]


@pytest.mark.parametrize(
    "overrides",
    [
        ["objective=min_rate", "trainer.precision=64-true", "logger=csv"],
        ["objective=nulling", "model.unrolled.backward_steps=2", "model.unrolled.checkpoint_every=1"],
        ["weights=[1,2,3]", "bits=3", "data.csi_error=0.1"],
        ["data=mixed"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_variants_move_the_weights(command, overrides):
    run = command("train", *QUICK, *overrides)
    assert weights(run / "model.pt")["stages.1.adjustments"].abs().sum() > 0


def test_fine_tuning_starts_from_the_released_weights(command):
    run = command("train", "experiment=debug", "init_from=min_rate", "learning_rate=1e-4")
    released = risnet.pretrained("min_rate").state_dict()
    assert 0 < max((weights(run / "model.pt")[name] - value).abs().max() for name, value in released.items()) < 1e-3


def test_training_on_a_file(command):
    overrides = ["data=file", f"data.path={ROOT / 'docs/examples/canyon.npz'}", "scheme=[eigen_ap]", "model=mlp"]
    sizes = ["model.init.users=4", "model.init.elements=64", "steps_per_epoch=2", "trainer.max_epochs=1"]
    assert read_csv(command("train", *overrides, *sizes) / "results.csv")[0]["samples"] == "2"


@pytest.mark.parametrize("source", [GeneratedChannels(8, 8, users=2), FileChannels(ROOT / "docs/examples/canyon.npz")])
def test_the_splits_share_no_channel(source):
    batches = [source.test(), *source.validation(8), source.training(100, (0, 0, 0, 0))]
    marks = torch.cat([batch.true.tx[:, 0, 0].real for batch in batches])
    assert len(marks.unique()) == len(marks) >= 16


def test_objectives_are_what_they_say():
    channel = draw()
    rates, nulled = torch.from_numpy(numpy_rates(channel, phases(channel))), risnet.null_interference(channel).v
    torch.testing.assert_close(Objective(weights=[3, 0, 0])(channel, phases(channel)), rates[:, 0])
    torch.testing.assert_close(Objective("min_rate", temperature=1e-5)(channel, phases(channel)), rates.amin(-1))
    rivals = risnet.maximize_sum_rate(channel).v, risnet.AlternatingProjection()(channel).v
    assert all(Objective("nulling")(channel, nulled).mean() > Objective("nulling")(channel, v).mean() for v in rivals)


def test_a_killed_and_resumed_run_equals_an_unbroken_one(command, tmp_path):
    overrides = [*QUICK, "trainer.max_epochs=6", "steps_per_epoch=12"]
    checkpoint = tmp_path / "killed" / "checkpoints" / "last.ckpt"
    with subprocess.Popen([executable("risnet-train"), *overrides, "hydra.run.dir=killed"], cwd=tmp_path) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert torch.load(checkpoint, weights_only=True)["global_step"] < 72
    resumed, unbroken = command("train", *overrides, "resume=killed"), command("train", *overrides)
    for file in ("model.pt", "checkpoints/last.ckpt"):
        torch.testing.assert_close(weights(resumed / file), weights(unbroken / file), atol=0, rtol=0)
    with pytest.raises(SystemExit, match="another model"):
        command("train", *overrides, "resume=killed", "model.init.steps=4")


def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(command, probe, tmp_path):
    with pytest.raises(SystemExit, match=r"loss is not finite at step 3.*last good checkpoint is .*last\.ckpt"):
        command("train", *probe, "model.init.fail_after=3")
    (checkpoint,) = tmp_path.glob("outputs/train/*/checkpoints/*")
    assert torch.load(checkpoint, weights_only=True)["global_step"] == 2
    assert risnet.load_model(checkpoint, allow=["probes.Probe"]).stages[0].phase.isfinite().all()


def test_two_ranks(probe, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    shell(executable("risnet-train"), *probe, "trainer=ddp", cwd=tmp_path)
    first, second = ([line.split() for line in (tmp_path / f"rank{r}.txt").read_text().splitlines()] for r in (0, 1))
    channels = [line[1] for line in first + second if line[0] == "True"]
    assert len(set(channels)) == len(channels) == 8  # 2 ranks, 2 epochs, 2 steps
    assert [line[2] for line in first[: len(second)]] == [line[2] for line in second]
    assert float(second[-1][2]) != 0

    (run,) = tmp_path.glob("outputs/*/*")
    v = (1j * weights(run / "checkpoints/last.ckpt")["stages.0.phase"]).exp()
    validation = GeneratedChannels(validation_samples=8, users=3, elements=20).validation(4)
    expected = sum(numpy_rates(batch.true, v).sum() for batch in validation) / 8
    assert events(run, "model").Scalars("val/sum_rate")[-1].value == pytest.approx(expected, rel=1e-4)
    assert len(read_csv(run / "results.csv")) == 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["trainer=ddp", "seed=0,1", "--multirun"], "--multirun cannot be combined with DDP"),
        (["trainer.precision=bf16-mixed"], "32-true, 64-true; got 'bf16-mixed'"),
        (["objective=fun"], "objective must be one of"),
        (["model.init.steps=0"], "steps must be a whole number"),
        (["resume=nowhere"], "no file nowhere"),
        (["data.mix=[{users:{uniform:[1]}}]"], "users in data.mix"),
    ],
)
def test_mistakes_get_one_line(command, overrides, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}.*$"):
        command("train", "experiment=debug", *overrides)
