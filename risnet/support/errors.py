"""The errors and warnings that several readers and checks share."""

import logging
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

READERS = logging.getLogger("risnet.files")
_HELD: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


class LimitError(ValueError):
    """The input is larger than risnet serves."""


class FormatError(ValueError):
    """The file is sound, but holds something that risnet does not read."""


@contextmanager
def damage_report(kind: str) -> Iterator[None]:
    """Turn a parser's failure into a ValueError. On damaged files they raise nearly anything."""
    try:
        yield
    except (LimitError, FormatError, PermissionError):
        raise
    except Exception as error:
        detail = str(error).strip().split("\n")[0][:200] or type(error).__name__
        raise ValueError(f"the file is truncated, damaged or not in {kind} format ({detail})") from error


def warn(message: str, kind: type[Warning] = UserWarning) -> None:
    """Warn from the user's own line, since Python shows a warning once for each place."""
    if (held := _HELD.get()) is not None:
        held.append(kind(message))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("risnet", "torch", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Collect what `warn` is given in this thread, so that another can pass it on."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def tell(file: str, roles: Mapping[str, str]) -> None:
    """Log what each column or variable of a file was taken for. The commands print this."""
    READERS.info("%s: read %s", file, "; ".join(f"{name} as {role}" for name, role in roles.items()))
