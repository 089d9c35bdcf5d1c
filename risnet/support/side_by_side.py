"""Run jobs in Python threads, so that the caller notices nothing but the speed.

A solver's operations are too small to gain much from torch's own threads. But each lets go of Python's lock while it
runs, so whole chunks of a batch can run side by side.
"""

import contextvars
import ctypes
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import torch

from risnet.support.errors import holding_warnings, warn
from risnet.support.threads import python_threads, sharing_cores

MOST_THREADS = 4  # Python holds its lock for a quarter or more of a solver's time, so further ones would only wait
POLL = 0.2  # seconds; on Windows, Ctrl-C does not end a wait

Result = TypeVar("Result")


class _Stopped(BaseException):
    """Ends a job whose result nobody waits for any more."""


def side_by_side(jobs: Sequence[Callable[[], Result]], most: int) -> Generator[Result, None, None]:
    """The jobs' results in order. At `most` so many run at once, in inference mode, within the caller's threads.

    Their warnings and errors come from the caller's own thread. An error or Ctrl-C stops the jobs that are under way.
    """
    threads = python_threads()
    workers = min(threads, len(jobs), most)
    if workers < 2:
        yield from (job() for job in jobs)
        return
    running = _Running()

    def work(job: Callable[[], Result]) -> tuple[Result, list[Warning]]:
        with (
            running.this_thread(),
            sharing_cores(threads // workers),
            torch.inference_mode(),
            holding_warnings() as held,
        ):
            return job(), held

    with ThreadPoolExecutor(workers, "risnet") as pool:
        try:
            futures = [pool.submit(contextvars.copy_context().run, work, job) for job in jobs]
            for future in futures:
                result, held = _result_of(future, running)
                for warning in held:
                    warn(str(warning), type(warning))
                yield result
        finally:
            running.stop()


def _result_of(future: Future[Result], running: "_Running") -> Result:
    while not wait([future], POLL).done:
        pass
    if running.error is not None:
        raise running.error
    return future.result()


class _Running:
    """The threads that are inside a job."""

    def __init__(self) -> None:
        self.lock, self.threads, self.is_stopped = threading.Lock(), set[int](), False
        self.error: Exception | None = None  # the first that a job has raised

    @contextmanager
    def this_thread(self) -> Iterator[None]:
        with self.lock:
            if self.is_stopped:
                raise _Stopped
            self.threads.add(threading.get_ident())
        try:
            yield
        except Exception as error:
            self.error = self.error or error
            raise
        finally:
            with self.lock:
                self.threads.discard(threading.get_ident())
            if self.error is not None:
                self.stop()

    def stop(self) -> None:
        """Raise an exception in each of them, as Ctrl-C does in the main thread."""
        with self.lock:
            threads, self.is_stopped = () if self.is_stopped else self.threads, True
            for thread in threads:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Stopped))
