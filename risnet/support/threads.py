"""Use only as many of torch's threads as there are cores that nobody else is using.

Between operations torch's threads spin, and each operation waits for all of them. Once another job takes a core,
every operation waits for the scheduler instead, and a solver's thousands of small ones run ten times slower.

A container's CPU quota counts as a number of cores, and Python threads that call risnet at once share those.

The count is set in OpenMP and MKL directly, for the calling thread alone. `torch.set_num_threads` would also
change what the program's other threads start with. Where the load cannot be read, nothing is changed.
"""

import ctypes
import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from risnet.support.internals import TORCH_LIBRARY

WINDOW = 0.1  # seconds between readings of the load; the kernel counts in hundredths
SLACK = 0.3  # of a core: a neighbour that uses less is not worth a thread


def _core_seconds() -> tuple[int, float]:
    """How many cores this process may use, and the seconds that other processes have spent on them."""
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    lines = (line.split() for line in Path("/proc/stat").read_text().splitlines() if line.startswith("cpu"))
    ticks = sum(int(count) for name, *counts in lines if name in ours for count in counts[:3])  # user, nice, system
    return len(ours), ticks / os.sysconf("SC_CLK_TCK") - time.process_time()


def _quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """The cores' worth of time that this process's control groups, of version 1 or 2, allow it."""
    limits = [math.inf]
    with suppress(OSError, ValueError):
        for _, controllers, group in (line.split(":", 2) for line in membership.read_text().splitlines()):
            if controllers and "cpu" not in controllers.split(","):
                continue
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            for level in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    directory = root / ("cpu" if controllers else "") / level
                    quota, period = map(int, " ".join((directory / name).read_text() for name in files).split())
                    limits.append(quota / period if quota > 0 else math.inf)
    return min(limits)


class _Load:
    """The cores that were free between the last two readings."""

    def __init__(self) -> None:
        self.reading = time.monotonic(), _core_seconds()[1]
        self.free = 1  # until there are two readings
        self.quota = _quota()
        self.callers: set[int] = set()  # the Python threads that are inside `sharing_cores`

    def free_cores(self) -> int:
        (then, before), now = self.reading, time.monotonic()
        if now - then >= WINDOW:
            cores, after = _core_seconds()
            taken = int(max(after - before, 0) / (now - then) + 1 - SLACK)
            self.reading, self.free = (now, after), int(min(cores - taken, self.quota + SLACK))
        return self.share_of(self.free)

    def share_of(self, cores: int) -> int:
        """What each of the `callers` gets."""
        return max(1, cores // max(1, len(self.callers)))


class _Caller(threading.local):
    ceiling: int | None = None  # the caller's own setting, while inside `sharing_cores`


def _find_runtime() -> tuple[ctypes.CDLL, _Load] | tuple[None, None]:
    try:
        library = ctypes.CDLL(TORCH_LIBRARY)  # also finds the symbols of the libraries that it links
        return (library, _Load()) if TORCH_LIBRARY and hasattr(library, "omp_set_num_threads") else (None, None)
    except (OSError, AttributeError):
        return None, None


_runtime, _load = _find_runtime()
_set_mkl_threads = getattr(_runtime, "MKL_Set_Num_Threads_Local", lambda count: 0)
_caller = _Caller()
if _load is not None:
    os.register_at_fork(after_in_child=_load.callers.clear)  # a child has none of its parent's other threads


@contextmanager
def sharing_cores(most: int | None = None) -> Iterator[None]:
    """Run a block on the free cores, but on no more threads than the caller has set, nor than `most`."""
    if torch.compiler.is_compiling() or _runtime is None or _load is None:
        yield
        return
    outer, threads = _caller.ceiling, torch.get_num_threads()
    mkl_threads = _set_mkl_threads(threads)
    _caller.ceiling = min(outer or threads, most or outer or threads)
    _load.callers.add(threading.get_ident())
    try:
        fit_threads()
        yield
    finally:
        _caller.ceiling = outer
        if outer is None:
            _load.callers.discard(threading.get_ident())
        _runtime.omp_set_num_threads(threads)
        _set_mkl_threads(mkl_threads)


def allowed_threads() -> int:
    """The caller's own setting, whatever the load is."""
    return _caller.ceiling or torch.get_num_threads()


def python_threads() -> int:
    """How many of those may be Python threads. They wait without spinning, so other jobs' load does not count."""
    if _load is None:
        return allowed_threads()
    cores = int(min(len(os.sched_getaffinity(0)), _load.quota + SLACK))
    return min(allowed_threads(), _load.share_of(cores))


def fit_threads() -> None:
    """Follow a change of the load. A loop that may run for long inside `sharing_cores` calls this once a step."""
    if torch.compiler.is_compiling() or _caller.ceiling is None or _runtime is None or _load is None:
        return
    threads = 1 if _caller.ceiling == 1 else min(_caller.ceiling, _load.free_cores())
    if threads != torch.get_num_threads():
        _runtime.omp_set_num_threads(threads)
        _set_mkl_threads(threads)
