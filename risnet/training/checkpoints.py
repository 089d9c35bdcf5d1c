"""A run's checkpoint, from which it goes on as if it had never stopped."""

from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint


class LastCheckpoint(ModelCheckpoint):
    """Keeps `checkpoints/last.ckpt`: replaced after each epoch, and at the step at which a run is stopped.

    Lightning validates a stopped epoch and counts it as done. The checkpoint is taken before that.
    """

    def __init__(self, run_dir: Path) -> None:
        super().__init__(run_dir / "checkpoints", "last", enable_version_counter=False, save_on_train_epoch_end=True)
        self.path, self.saved_step = run_dir / "checkpoints" / "last.ckpt", 0

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        stopping = trainer.should_stop or trainer.global_step == trainer.max_steps
        if not stopping or trainer.is_last_batch:
            return
        if (batch_idx + 1) % trainer.accumulate_grad_batches:  # a checkpoint holds no gradients
            trainer.should_stop = False
        else:
            self._save(trainer)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._save(trainer)

    def _save(self, trainer: lightning.Trainer) -> None:
        if trainer.global_step != self.saved_step and not getattr(trainer, "fast_dev_run", False):
            self.best_model_path, self.saved_step = str(self.path), trainer.global_step
            trainer.save_checkpoint(self.path, weights_only=False)


class RunRecord(lightning.Callback):
    """Puts the run's record into every checkpoint, and takes out of a loaded one what is not to be restored."""

    def __init__(self, record: dict[str, Any], data_mark: float) -> None:
        self.record, self.data_mark = record, data_mark

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["risnet_run"], checkpoint["risnet_data"] = self.record, self.data_mark

    def on_load_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        if abs(checkpoint.get("risnet_data", self.data_mark) - self.data_mark) > 1e-4 * self.data_mark:
            raise ValueError("data.path does not hold the channels that this run was trained on")
        # A checkpoint callback would delete the files that its state names, and a timer would find its time used up.
        states = checkpoint.get("callbacks", {})
        for name in [name for name in states if name.startswith(("ModelCheckpoint", "LastCheckpoint", "Timer"))]:
            del states[name]
        for name in [callback.state_key for callback in trainer.checkpoint_callbacks]:
            states.pop(name, None)
        _reopen_stopped_epoch(checkpoint["loops"]["fit_loop"])


def _reopen_stopped_epoch(loop: dict[str, Any]) -> None:
    """An epoch that ended before its last batch is not done."""
    if not loop["epoch_loop.batch_progress"]["is_last_batch"]:
        for epochs in loop["epoch_progress"].values():
            epochs["processed"] = epochs["completed"]
