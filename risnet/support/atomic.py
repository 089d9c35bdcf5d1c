"""Write a file whole or not at all."""

import os
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from risnet.support.checks import flag


def refuse_existing(path: Path) -> None:
    """Raise if writing to `path` would replace something."""
    if path.exists():
        raise FileExistsError(f"{path} exists; choose another name, or ask to overwrite it")


def check_writable(path: Path, overwrite: bool = False) -> None:
    """Raise now what `atomic_write` would raise after a long computation. It leaves nothing behind."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory; name a file")
    if not overwrite:
        refuse_existing(path)
    directory = next(parent for parent in path.absolute().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise type(error)(f"{path} cannot be written in {directory}: {error.strerror}") from None


def save_tensors(value: Any, file: IO[bytes]) -> None:
    """`torch.save`, which would hide a full disk behind a RuntimeError of its own."""
    try:
        torch.save(value, file)
    except RuntimeError as error:
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise


@contextmanager
def _removed_at_sigterm(path: Path) -> Iterator[None]:
    """By default that signal ends Python at once, and runs no `finally`. A program's own handler is left alone."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def end(number: int, frame: Any) -> None:
        path.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def atomic_write(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path` only if the block succeeds."""
    path = Path(path).expanduser()
    if not flag("overwrite", overwrite):
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    with _removed_at_sigterm(temporary):
        try:
            yield temporary
            _publish(temporary, path, overwrite)
        finally:
            temporary.unlink(missing_ok=True)


def _publish(temporary: Path, path: Path, overwrite: bool) -> None:
    with temporary.open("r+b") as file:
        os.fsync(file.fileno())
    if overwrite:
        temporary.replace(path)
        return
    try:
        os.link(temporary, path)  # fails, as a rename would not, if another writer came first
    except OSError:  # that, or a file system without hard links
        refuse_existing(path)
        temporary.replace(path)
