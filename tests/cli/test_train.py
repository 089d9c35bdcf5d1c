import os
import re

import pytest
import torch
import yaml

import risnet
from risnet.experiments.data import FileChannels, GeneratedChannels
from risnet.training.losses import Objective
from tests.helpers import QUICK, ROOT, draw, events, executable, numpy_rates, phases, read_csv, shell, weights

SEEDS = os.environ.get("RISNET_TEST_SEEDS", "0").split()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.with_plots
def test_the_main_job(command, capsys, seed):
    sizes = ["data.users=5", "data.elements=52", "data.samples=32", f"data.seed={seed}"]
    short = ["model.init.steps=6", "data.validation_samples=32", "batch_size=16", "steps_per_epoch=20", f"seed={seed}"]
    run = command("train", "experiment=debug", *sizes, *short)
    model, untrained, ap = rows = read_csv(run / "results.csv")
    assert [row["scheme"] for row in rows] == ["model", "untrained", "eigen_ap"]
    assert float(model["sum_rate"]) > 1.2 * float(ap["sum_rate"])
    assert float(untrained["sum_rate_difference_high"]) < -1
    printed = capsys.readouterr()
    assert len(re.findall(r"^Epoch \d: step", printed.out, re.MULTILINE)) == 2
    assert "\r" not in printed.out + printed.err

    curve, line = (events(run, name).Scalars("val/sum_rate") for name in ("model", "eigen_ap"))
    assert curve[-1].value > curve[0].value + 1
    assert [point.step for point in curve] == [point.step for point in line] == [0, 20, 40]
    assert {"train/loss", "convergence/max_isr_db", "test/sum_rate"} <= set(events(run, "model").Tags()["scalars"])
    assert set(events(run, "model").Tags()["images"]) == {"first_channel/gains", "first_channel/phases"}
    assert events(run, "model").PluginTagToContent("hparams")
    assert events(run, "summary").Tags()["tensors"] == ["results/text_summary"]
    assert all((run / "plots" / f"{name}.png").exists() for name in ("convergence", "learning"))

    again = command("compare", *sizes, "scheme=[eigen_ap]", f"checkpoint={run / 'model.pt'}")
    assert read_csv(again / "results.csv")[1]["sum_rate"] == model["sum_rate"]


@pytest.mark.full
def test_a_short_default_run_ends_ahead_of_the_hand_tuned_method(command):
    sizes = ["data.users=5", "data.elements=52", "data.samples=64", "trainer.max_epochs=1", "steps_per_epoch=150"]
    _, untrained, seeking = read_csv(command("train", *sizes, "scheme=[seeking_ap]", "logger=none") / "results.csv")
    assert float(untrained["sum_rate_difference_high"]) < -3
    assert float(seeking["sum_rate_difference_high"]) < 0


def test_a_rival_that_is_not_in_the_default_list_runs_if_its_key_is_set(command, capsys):
    command("train", "scheme.random_rcg.rcg.max_iterations=7", "--cfg", "job")
    schemes = yaml.safe_load(capsys.readouterr().out)["scheme"]
    assert schemes["random_rcg"]["rcg"]["max_iterations"] == 7
    assert "seeking_ap" in schemes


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


def test_a_run_keeps_the_untrained_weights_if_they_validated_best(command):
    downhill = ["init_from=sum_rate", "+optimizer.maximize=true", "learning_rate=0.05"]
    run = command("train", "experiment=debug", *downhill)
    released = risnet.pretrained("sum_rate").state_dict()
    torch.testing.assert_close(weights(run / "model.pt"), dict(released), atol=0, rtol=0)
    assert any((weights(run / "checkpoints/last.ckpt")[name] != value).any() for name, value in released.items())
    model, untrained, _ = read_csv(run / "results.csv")
    assert model["sum_rate"] == untrained["sum_rate"]


def test_a_model_that_is_trained_for_fairness_leaves_no_pair_out(command, capsys):
    settings = ["init_from=sum_rate", "objective=min_rate", "data.elements=8", "learning_rate=0"]
    run = command("train", "experiment=debug", *settings)
    assert "subsets are now 0" in capsys.readouterr().err
    assert risnet.load_model(run / "model.pt").stages[0].subsets == 0
    model, untrained, _ = read_csv(run / "results.csv")
    assert model["min_rate"] == untrained["min_rate"]


@pytest.mark.parametrize(("elements", "is_hinted"), [(12, True), (13, False)])
def test_the_default_model_says_when_it_has_too_few_elements(command, capsys, elements, is_hinted):
    command("train", *QUICK, f"data.elements={elements}", "scheme=[]")
    assert ("try experiment=few_elements" in capsys.readouterr().out) == is_hinted


@pytest.mark.full
def test_a_short_run_with_few_elements_beats_the_paper(command):
    short = ["data.samples=64", "trainer.max_epochs=1", "steps_per_epoch=120", "logger=none"]
    run = command("train", "experiment=few_elements", *short, "scheme=[eigen_ap_rcg]", "baselines=[]")
    _, untrained, paper = read_csv(run / "results.csv")
    assert float(untrained["sum_rate_difference_high"]) < 0
    assert float(paper["sum_rate_difference_high"]) < 0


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
    assert [line[2] for line in first if line[0] == "True"] == [line[2] for line in second if line[0] == "True"]
    assert float(second[-1][2]) != 0

    (run,) = tmp_path.glob("outputs/*/*")
    v = (1j * weights(run / "checkpoints/last.ckpt")["stages.0.phase"]).exp()
    validation = GeneratedChannels(validation_samples=8, users=3, elements=20).validation(4)
    expected = sum(numpy_rates(batch.true, v).sum() for batch in validation) / 8
    assert events(run, "model").Scalars("val/sum_rate")[-1].value == pytest.approx(expected, rel=1e-4)
    assert len(read_csv(run / "results.csv")) == 3


@pytest.mark.usefixtures("probe")
@pytest.mark.full
def test_spawned_ranks_hand_back_the_best_weights(tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    spawn = ["trainer.devices=2", "trainer.strategy=ddp_spawn", "+callbacks.spoil={_target_: probes.Saboteur}"]
    shell(executable("risnet-train"), *QUICK, *spawn, "scheme=[]", "hydra.run.dir=run", cwd=tmp_path)
    last = torch.load(tmp_path / "run/checkpoints/last.ckpt", weights_only=True)
    torch.testing.assert_close(weights(tmp_path / "run/model.pt"), last["risnet_best"]["weights"], atol=0, rtol=0)
    name = "stages.0.user_network.schedule"
    assert (weights(tmp_path / "run/model.pt")[name] - last["risnet"]["weights"][name]).abs().min() > 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["trainer.max_epoch=3"], "nearest is trainer.max_epochs"),
        (["trainer.max_epochs=-1"], "schedule needs an end"),
        (["+callbacks.x=3"], "each entry of callbacks needs the _target_"),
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
