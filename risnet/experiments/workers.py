"""Spread a command's work over processes. Python's lock limits what the threads of one process can do."""

import contextvars
import os
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

from risnet.runner.cache import seconds_of_recording
from risnet.support.checks import whole
from risnet.support.threads import one_thread

TIMES_OF_WORKERS = "Times are the processor time of one thread, which other workers do not add to."

WATCH_SECONDS = 0.5

Result = TypeVar("Result")
_IS_A_WORKER = contextvars.ContextVar("is_a_worker", default=False)


def worker_count(workers: int | None) -> int:
    """The key `workers`, in which -1 stands for one on each core."""
    if workers == -1:
        from joblib import cpu_count

        return int(cpu_count())
    return 1 if workers is None else whole("workers, unless it is -1 for every core,", workers, 1)


def clock() -> float:
    """Seconds, to time a scheme by. It stands still while a GPU records a graph, since that happens only once.

    A worker may have to wait for its core, so it counts only the time that it runs.
    """
    is_on_a_core = _IS_A_WORKER.get() and not torch.cuda.is_initialized()
    return time.process_time() if is_on_a_core else time.perf_counter() - seconds_of_recording()


@contextmanager
def as_a_worker() -> Iterator[None]:
    """Run a block on one thread, and by a worker's `clock`."""
    token = _IS_A_WORKER.set(True)
    try:
        with one_thread(throughout=True):
            yield
    finally:
        _IS_A_WORKER.reset(token)


def in_processes(jobs: Sequence[Callable[[], Result]], workers: int) -> Generator[Result, None, None]:
    """The jobs' results, in order. With more than one worker they run on joblib, and their warnings are passed on."""
    if workers == 1:
        yield from (job() for job in jobs)
        return
    from joblib import Parallel, delayed, parallel_config

    shown: dict[Any, Any] = {}
    with parallel_config("loky", inner_max_num_threads=1, initializer=end_with_parent, initargs=(os.getpid(),)):
        pool = Parallel(min(workers, len(jobs)) or 1, return_as="generator", batch_size=1, max_nbytes=None)
        for result, caught in pool(delayed(_work)(job) for job in jobs):
            for message, kind in caught:
                warnings.warn_explicit(message, kind, __file__, 0, registry=shown)
            yield result


@cache
def end_with_parent(parent: int) -> None:
    """In a worker. A command that is killed cannot end its workers, so each looks for itself."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _work(job: Callable[[], Result]) -> tuple[Result, list[tuple[str, type[Warning]]]]:
    with warnings.catch_warnings(record=True) as caught, as_a_worker():
        return job(), [(str(warning.message), warning.category) for warning in caught]
