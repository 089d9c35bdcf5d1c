"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from risnet.support.checks import flag


def refuse_existing(path: Path) -> None:
    """Raise if writing to `path` would replace something."""
    if path.exists():
        raise FileExistsError(f"{path} exists; choose another name, or ask to overwrite it")


@contextmanager
def atomic_write(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path` only if the block succeeds."""
    path = Path(path).expanduser()
    if not flag("overwrite", overwrite):
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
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
    finally:
        temporary.unlink(missing_ok=True)
