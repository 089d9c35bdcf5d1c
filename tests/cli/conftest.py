import pytest

PROBES = '''
import os, pathlib, lightning, torch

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


class Saboteur(lightning.Callback):
    """Spoils the weights as the last epoch starts, so that the last are not the best."""

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == trainer.max_epochs - 1:
            module.model.stages[0].user_network.schedule.data.fill_(3)


class StopAt(lightning.Callback):
    """Asks to stop from one step on, as a timer does."""

    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *context):
        trainer.should_stop |= trainer.fit_loop.total_batch_idx + 1 >= self.step
'''


@pytest.fixture
def probe(tmp_path):
    """Puts the classes above into the working directory, and returns the overrides that train a `Probe`."""
    (tmp_path / "model").mkdir()
    (tmp_path / "probes.py").write_text(PROBES)
    (tmp_path / "model" / "probe.yaml").write_text("init: {_target_: probes.Probe, fail_after: null}")
    return ["--config-dir", tmp_path, "experiment=debug", "model=probe", "trainer.enable_progress_bar=false"]
