"""The key `device`. Without a GPU, the CPU stands in for one, and replays its blocks by the same rules."""

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import risnet
from risnet.cli import devices as choice
from risnet.support import devices
from tests.helpers import QUICK, ROOT, config, numpy_rates, read_csv, read_npz, weights
from tests.runner.replaying import plainly

CANYON = ROOT / "docs" / "examples" / "canyon.npz"  # traced rays
SMALL = ["data.users=2", "data.elements=10", "data.samples=2"]
COMMANDS = ["train", "compare", "solve", "figure"]


@pytest.fixture
def gpu(device, replays, monkeypatch):
    """The replays, on what `device=cuda` stands for."""
    if device.type == "cpu":
        monkeypatch.setattr(devices, "present", lambda wanted: device)
    return replays


@pytest.fixture
def gpus(monkeypatch):
    """Make torch see so many."""

    def see(count):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)

    return see


def test_solve_on_a_file(command, gpu):
    run = command("solve", "device=cuda", f"data.path={CANYON}")
    channel, saved = risnet.load_channel(CANYON), read_npz(run / "solution.npz")
    assert gpu.of["IterativeSolver._block"]
    assert gpu.refusals == []
    np.testing.assert_allclose(numpy_rates(channel, saved["v"]), saved["rates"], atol=1e-2)
    with plainly():
        plain = risnet.sum_rate(channel, risnet.maximize_sum_rate(channel)).mean()
    assert saved["rates"].sum(-1).mean() == pytest.approx(float(plain), rel=5e-3)


@pytest.mark.with_plots
@pytest.mark.parametrize("key", ["device=cuda", "trainer.accelerator=gpu"])
@pytest.mark.full
def test_train_on_a_file_and_resume_on_the_cpu(command, gpu, key):
    settings = [*QUICK, f"data.path={CANYON}", "trainer.precision=64-true", "scheme=[seeking_ap]", "logger=none"]
    run = command("train", key, *settings)
    assert gpu.of["_loss_of"] == 4
    assert gpu.of["SignalSeekingAP._path"]  # of the baseline and the closing table
    assert [row["scheme"] for row in read_csv(run / "results.csv")][:3] == ["model", "untrained", "seeking_ap"]
    with plainly():
        plain = command("train", *settings)
        assert command("train", f"resume={run}", "device=cpu", "trainer.max_epochs=3")
    torch.testing.assert_close(weights(run / "model.pt"), weights(plain / "model.pt"), rtol=0, atol=1e-4)


@pytest.mark.parametrize(("name", "more"), [("compare", ["scheme=[eigen_ap]"]), ("figure", [])])
def test_compare_and_figure(command, gpu, name, more):
    command(name, "device=cuda", *SMALL, *more)
    assert gpu.of["IterativeSolver._block"]


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.parametrize(
    ("count", "key", "message"),
    [
        (0, "device=cuda", "device=cuda needs a GPU, but torch .*; use device=cpu"),
        (1, "device=cuda:1", "device=cuda:1 is not there: torch sees 1 GPU, counted from cuda:0"),
        (1, "device=tpu", "device must be cpu, cuda, auto, or one GPU such as cuda:1; got 'tpu'"),
    ],
)
def test_a_device_that_is_not_there_gets_one_line(command, gpus, name, count, key, message):
    gpus(count)
    with pytest.raises(SystemExit, match=f"^error: {message}$"):
        command(name, key)


@pytest.mark.parametrize("name", COMMANDS[1:])
def test_workers_are_refused_beside_a_gpu(command, gpus, name):
    gpus(1)
    with pytest.raises(SystemExit, match="workers=2 does not combine with device=auto"):
        command(name, "device=auto", "workers=2")


@pytest.mark.parametrize("count", [0, 1])
def test_a_sweep_on_the_cpu_says_once_if_it_sees_a_gpu(command, gpus, capsys, count):
    gpus(count)
    choice._mention_the_gpu.cache_clear()
    command("solve", *SMALL, "effort=fast,balanced", "--multirun")
    assert capsys.readouterr().out.count("device=cuda would use") == count


def placed(typed, stored=()):
    cfg = config("train", *stored, *typed)
    choice.place_the_trainer(cfg, [override.partition("=")[0] for override in typed])
    trainer = OmegaConf.to_container(cfg.trainer)
    return trainer["accelerator"], trainer["devices"]


@pytest.mark.parametrize(
    ("typed", "stored", "expected"),
    [
        ([], [], ("cpu", 1)),
        (["device=cuda"], [], ("cuda", 1)),
        (["device=auto"], [], ("cuda", 1)),
        (["device=cuda:1"], [], ("cuda", [1])),
        (["device=cuda", "trainer=ddp"], [], ("cuda", 2)),
        (["trainer.accelerator=gpu"], [], ("cuda", 1)),
        (["trainer.accelerator=gpu"], ["device=cuda:1"], ("cuda", [1])),
        ([], ["trainer.accelerator=gpu"], ("cuda", 1)),
        ([], ["device=cuda"], ("cuda", 1)),
        (["device=cpu"], ["trainer.accelerator=gpu"], ("cpu", 1)),
        (["trainer.accelerator=cpu"], ["device=cuda"], ("cpu", 1)),
    ],
)
def test_the_trainer_follows_either_key(gpus, typed, stored, expected):
    gpus(2)
    assert placed(typed, stored) == expected


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        (["device=cuda", "trainer.accelerator=cpu"], "device=cuda contradicts trainer.accelerator=cpu"),
        (["device=cpu", "trainer.accelerator=gpu"], "device=cpu contradicts trainer.accelerator=gpu"),
        (["device=cuda:1", "trainer=ddp"], "device=cuda:1 is one GPU, but trainer.devices=2"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(gpus, typed, message):
    gpus(2)
    with pytest.raises(ValueError, match=message):
        placed(typed)


@pytest.mark.cuda
def test_ddp_on_a_gpu(command):
    assert command("train", *QUICK, "device=cuda", "trainer.strategy=ddp")


def test_sample_takes_a_device(device, gpus):
    scenario = risnet.Scenario(2, 8)
    there = scenario.sample(3, 5, device=device)
    assert there.device.type == scenario.sample(3, None, device=device).device.type == device.type
    assert torch.equal(there.tx.cpu(), scenario.sample(3, 5).tx)
    assert scenario.sample(3, 5, device="meta").tx.is_meta
    gpus(0)
    with pytest.raises(ValueError, match="device=cuda needs a GPU"):
        scenario.sample(3, 5, device="cuda")
