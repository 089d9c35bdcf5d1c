"""A command leaves no worker behind, and says in one line when it cannot go on."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")

PATIENCE = 180  # seconds, after which a wait counts as a hang
SLEEPER = """import os, pathlib, time, torch
class Sleeper(torch.nn.Module):
    def forward(self, channel):
        pathlib.Path(__file__).with_name(f"{os.getpid()}.pid").touch()
        time.sleep(3600)
"""
NET = "{net:{_target_:sleeper.Sleeper}}"
SCHEME = ["scheme=[]", f"+scheme={{one:{NET},other:{NET}}}", "data.users=2", "data.elements=8"]
LAUNCHER = ["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "data.seed=0,1"]
WAYS = {"workers": ["workers=2"], "launcher": LAUNCHER}


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert condition()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.fixture
def sleeping(tmp_path, request):
    """A command whose two workers have begun a job that takes an hour, and their ids."""
    (tmp_path / "sleeper.py").write_text(SLEEPER)
    line = [Path(sys.executable).with_name("risnet-compare"), *WAYS[request.param], *SCHEME]
    with (tmp_path / "errors").open("w") as errors:
        command = subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=errors, start_new_session=True)
    try:
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2 or command.poll() is not None)
        assert command.poll() is None, (tmp_path / "errors").read_text()
        yield command, [int(path.stem) for path in tmp_path.glob("*.pid")]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(command.pid, signal.SIGKILL)
        command.wait()


@pytest.mark.parametrize(
    ("sleeping", "ending"), [("workers", signal.SIGKILL), ("launcher", signal.SIGTERM)], indirect=["sleeping"]
)
@pytest.mark.full
def test_workers_end_with_their_command(sleeping, ending):
    command, workers = sleeping
    command.send_signal(ending)
    wait_until(lambda: not any(map(is_running, workers)))


@pytest.mark.parametrize("sleeping", ["workers"], indirect=True)
@pytest.mark.full
def test_a_killed_worker_gets_one_line(sleeping, tmp_path):
    command, workers = sleeping
    os.kill(workers[0], signal.SIGKILL)
    assert command.wait(PATIENCE) == 1
    assert (tmp_path / "errors").read_text().splitlines() == [
        "error: a worker process was killed, perhaps for lack of memory; try fewer workers"
    ]


def test_a_run_directory_that_cannot_be_written_gets_one_line(command, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match=r"^error: .*Not a directory.*file/run"):
        command("solve", "data.users=2", "data.elements=8", "hydra.run.dir=file/run")
