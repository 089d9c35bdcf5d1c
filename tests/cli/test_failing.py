"""A command that cannot finish says why, early, and leaves nothing behind."""

import errno
import signal
import subprocess
import sys

import pytest

import risnet


@pytest.mark.parametrize(("output", "message"), [("file/a.npz", "cannot be written"), ("folder.npz", "is a directory")])
def test_the_output_is_checked_before_solving(command, tmp_path, monkeypatch, output, message):
    (tmp_path / "file").touch()
    (tmp_path / "folder.npz").mkdir()
    monkeypatch.setattr("risnet.experiments.schemes.build_source", lambda *_: pytest.fail("it went on"))
    with pytest.raises(SystemExit, match=message):
        command("solve", f"output={output}", "overwrite=true")


def test_ctrl_c_gives_one_line(command, monkeypatch, capsys):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("risnet.experiments.schemes.build_source", interrupt)
    monkeypatch.setattr(sys, "excepthook", sys.__excepthook__)
    with pytest.raises(KeyboardInterrupt) as stop:
        command("solve")
    sys.excepthook(stop.type, stop.value, stop.tb)
    assert capsys.readouterr().err == "interrupted\n"


@pytest.mark.skipif(sys.platform != "linux", reason="it needs POSIX signals and limits")
def test_a_full_disk_and_sigterm_leave_no_file(tmp_path):
    code = """
import os, resource, signal, risnet
from risnet.support.atomic import atomic_write
channel, model = risnet.Scenario().sample(64, 0), risnet.pretrained("sum_rate")
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for save, what, name in [(risnet.save_model, model, "model.pt")] + [
    (risnet.save_channel, channel, f"a.{extension}") for extension in ("pt", "npz", "mat", "h5")
]:
    try:
        save(what, name)
    except OSError as error:
        print(error.errno, flush=True)
with atomic_write("a.txt") as temporary:
    temporary.write_text("half")
    os.kill(os.getpid(), signal.SIGTERM)
"""
    ended = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (ended.stdout.split(), ended.returncode) == ([str(errno.EFBIG)] * 5, -signal.SIGTERM), ended.stderr
    assert not list(tmp_path.iterdir())


def test_a_programs_own_handler_of_sigterm_is_left_alone(tmp_path):
    before = signal.signal(signal.SIGTERM, print)
    try:
        risnet.save_channel(risnet.Scenario(1, 2).sample(1, 0), tmp_path / "a.npz")
        assert signal.getsignal(signal.SIGTERM) is print
    finally:
        signal.signal(signal.SIGTERM, before)
