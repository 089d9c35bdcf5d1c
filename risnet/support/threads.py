"""Each chunk of a batch gets one thread, and several chunks run side by side.

A solver's operations are too small to gain from torch's own threads. Those also spin between operations, so once
another job takes a core, they make a solver ten times slower. But each operation lets go of Python's lock while it
runs, so whole chunks can run in Python threads, which wait without spinning.
"""

import ctypes
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import torch

from risnet.support.errors import holding_warnings, warn
from risnet.support.internals import TORCH_LIBRARY

MOST_THREADS = 4  # Python holds its lock for a quarter or more of a solver's time, so further ones would only wait
POLL = 0.2  # seconds; on Windows, Ctrl-C does not end a wait

Result = TypeVar("Result")

_ALLOWED: ContextVar[int | None] = ContextVar("allowed_threads", default=None)  # inside `one_thread`
_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)  # inside `side_by_side`

# `torch.set_num_threads` would also change what the program's other threads start with, and these do not.
try:
    _library = ctypes.CDLL(TORCH_LIBRARY) if TORCH_LIBRARY else None
except OSError:  # the number of threads is then left as it is
    _library = None
_set_openmp_threads = getattr(_library, "omp_set_num_threads", lambda count: 0)
_set_mkl_threads = getattr(_library, "MKL_Set_Num_Threads_Local", lambda count: 0)


def allowed_threads() -> int:
    """The caller's own setting."""
    return _ALLOWED.get() or torch.get_num_threads()


@contextmanager
def one_thread(throughout: bool = False) -> Iterator[None]:
    """Run a block on one of torch's threads. Unless that holds `throughout`, parts of it may still use the caller's."""
    yield from _on_threads(lambda: 1, throughout)


@contextmanager
def callers_threads() -> Iterator[None]:
    """Inside `one_thread`, go back to the caller's setting: for the user's own code, and for very large operations."""
    yield from _on_threads(allowed_threads, throughout=False)


def _on_threads(count: Callable[[], int], throughout: bool) -> Iterator[None]:
    if torch.compiler.is_compiling():
        yield
        return
    before, token = torch.get_num_threads(), _ALLOWED.set(1 if throughout else allowed_threads())
    _set_openmp_threads(count())
    mkl_before = _set_mkl_threads(count())
    try:
        yield
    finally:
        _ALLOWED.reset(token)
        _set_openmp_threads(before)
        _set_mkl_threads(mkl_before)


class _Stopped(BaseException):
    """Ends a job whose result nobody waits for any more."""


def stop_if_asked() -> None:
    """A loop that may run for long calls this, so that Ctrl-C or another chunk's error ends it."""
    if not torch.compiler.is_compiling() and (stop := _STOP.get()) is not None and stop.is_set():
        raise _Stopped


def side_by_side(jobs: Sequence[Callable[[], Result]], threads: int) -> Generator[Result, None, None]:
    """The jobs' results in order. With several `threads`, they run in inference mode.

    Their warnings and errors come from the caller's own thread. An error or Ctrl-C stops the jobs that are under way.
    """
    if threads < 2:
        yield from (job() for job in jobs)
        return
    stop, errors = threading.Event(), list[Exception]()

    def work(job: Callable[[], Result]) -> tuple[Result, list[Warning]]:
        _STOP.set(stop)
        stop_if_asked()
        try:
            with one_thread(throughout=True), torch.inference_mode(), holding_warnings() as held:
                return job(), held
        except Exception as error:
            errors.append(error)
            stop.set()
            raise

    with ThreadPoolExecutor(threads, "risnet") as pool:
        try:
            for future in [pool.submit(copy_context().run, work, job) for job in jobs]:
                while not wait([future], POLL).done:
                    pass
                if errors:
                    raise errors[0]
                result, held = future.result()
                for warning in held:
                    warn(str(warning), type(warning))
                yield result
        finally:
            stop.set()
