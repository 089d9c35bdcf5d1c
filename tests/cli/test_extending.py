"""Optimizers, schedulers, callbacks, loggers and sweepers of the user's choosing."""

import pytest
import torch
import yaml

from tests.helpers import QUICK, events, executable, read_csv, shell


def last(run):
    return torch.load(run / "checkpoints" / "last.ckpt", weights_only=True)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["+optimizer._target_=torch.optim.SGD", "optimizer.momentum=0.5"], {"momentum": 0.5, "initial_lr": 0.03}),
        (["optimizer=adamw", "optimizer.weight_decay=0.2"], {"weight_decay": 0.2, "decoupled_weight_decay": True}),
        (["optimizer=sgd", "scheduler=none"], {"momentum": 0.9, "lr": 0.03}),
        (["scheduler={_target_: torch.optim.lr_scheduler.ExponentialLR, gamma: 0.5}"], {"lr": 0.03 / 16}),
        (
            ["scheduler._target_=torch.optim.lr_scheduler.StepLR", "scheduler.step_size=1", "scheduler.interval=epoch"],
            {"lr": 0.03 / 100},
        ),
        (["scheduler=plateau", "scheduler.patience=0", "scheduler.threshold=9", "trainer.max_epochs=3"], {"lr": 0.015}),
    ],
    ids=lambda value: value[0][:30] if isinstance(value, list) else "",
)
def test_optimizers_and_schedulers_take_effect(command, overrides, expected):
    (group,) = last(command("train", *QUICK, "learning_rate=0.03", *overrides))["optimizer_states"][0]["param_groups"]
    assert {name: group[name] for name in expected} == pytest.approx(expected)


STOP = "_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: val/objective, patience: 1, min_delta: 99"


@pytest.mark.parametrize(
    "overrides",
    [
        [f"+callbacks.stop={{{STOP}}}"],
        [f"+trainer.callbacks=[{{{STOP}}}]"],
        ["callbacks=early_stopping", "callbacks.early_stopping.patience=1", "callbacks.early_stopping.min_delta=99"],
        ["trainer.max_epochs=-1", "trainer.max_steps=4", "trainer.num_sanity_val_steps=1"],
    ],
    ids=lambda overrides: overrides[0][:20],
)
def test_callbacks_and_trainer_arguments_take_effect(command, overrides):
    assert last(command("train", *QUICK, "trainer.max_epochs=9", *overrides))["global_step"] == 4


@pytest.mark.parametrize(
    ("override", "absent"),
    [
        ("logger=none", "tensorboard"),
        ("+trainer.logger=false", "tensorboard"),
        ("+trainer.enable_checkpointing=false", "checkpoints"),
        ("+trainer.fast_dev_run=true", "checkpoints"),
        ("+trainer.barebones=true", "checkpoints"),
        ("+trainer.limit_val_batches=0", "plots/learning.png"),
    ],
)
def test_parts_can_be_switched_off(command, override, absent):
    run = command("train", *QUICK, override)
    assert (run / "model.pt").exists()
    assert not (run / absent).exists()


def test_another_logger_does_not_get_the_default_ones_arguments(command):
    run = command("train", *QUICK, "logger._target_=lightning.pytorch.loggers.CSVLogger", "logger.name=mine")
    rows = read_csv(run / "mine" / "version_0" / "metrics.csv")
    assert [row["step"] for row in rows if row["val/sum_rate"]] == ["0", "2", "4"]
    assert rows[-1]["test/sum_rate"] == read_csv(run / "results.csv")[0]["sum_rate"]


@pytest.mark.full
def test_optuna_maximizes_the_validation_objective(tmp_path):
    search = ["--multirun", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1"]
    space = ["hydra.sweeper.sampler.seed=1", "learning_rate=interval(0.001,0.05)", "hydra.sweep.dir=search"]
    printed = shell(executable("risnet-train"), *search, *space, *QUICK, "scheme=[]", cwd=tmp_path)
    rows = [row for row in read_csv(tmp_path / "search" / "results.csv") if row["scheme"] == "model"]
    best = max(rows, key=lambda row: float(row["val_objective"]))
    found = yaml.safe_load((tmp_path / "search" / "optimization_results.yaml").read_text())
    assert len({row["val_objective"] for row in rows}) == 3
    assert found["best_params"] == {"learning_rate": float(best["learning_rate"])}
    curve = events(tmp_path / "search" / best["job"], "model").Scalars("val/objective")
    assert found["best_value"] == pytest.approx(max(point.value for point in curve[1:]), rel=1e-4)
    assert "| job |" in printed
