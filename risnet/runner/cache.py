"""Decide whether a call is replayed, and keep the graphs within a bound on their memory."""

import logging
import os
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import torch

from risnet.runner.arguments import Arguments
from risnet.runner.graph import Graph
from risnet.support.blocks import CannotReplay, is_readable
from risnet.support.devices import wait_for
from risnet.support.internals import CAN_RECORD, in_forward_mode
from risnet.support.modes import numerics

LOG = logging.getLogger("risnet.runner")
DEVICE_TYPES = {"cuda"}  # on which blocks are replayed; the tests add the CPU

SHARE_OF_MEMORY = 1 / 8  # of a GPU, for all of its graphs; one of them may take half of that
BYTES_ON_A_CPU = 4 * 2**30
MOST_GRAPHS = 256
MISSES_TO_ENTER = 16  # a full cache. Recording costs several plain runs, so rare blocks must not keep pushing in
MOST_REMEMBERED = 4096  # keys without a graph


class Cache:
    """The graphs of one device. One thread uses them at a time, and the device runs them in that order."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.most_bytes = device, BYTES_ON_A_CPU
        if device.type == "cuda":
            self.most_bytes = int(SHARE_OF_MEMORY * torch.cuda.get_device_properties(device).total_memory)
        self.graphs = OrderedDict[Any, Graph]()  # the one that was used longest ago comes first
        self.refused: set[Any] = set()
        self.misses = Counter[Any]()
        self.is_full = False
        self.stream: Any = None  # that the last replay went to
        self.seconds = 0.0  # that recording has taken

    def replay(self, function: Callable[..., Any], arguments: Arguments, count: int | None) -> Any:
        """The answer for a batch of `count`, or None if the function has to run plainly."""
        size = count and 1 << (count - 1).bit_length()  # few sizes, and so few graphs
        key = function, size, arguments.key, torch.are_deterministic_algorithms_enabled()
        with _LOCK:
            self._follow_the_last_replay()
            if key not in self.graphs and not self._record(key, function, arguments, size):
                return None
            self.graphs.move_to_end(key)
            answer, assumptions = self.graphs[key](arguments, count)
        return answer if assumptions is None or assumptions.all() else None

    def _follow_the_last_replay(self) -> None:
        """Replays share their places and the libraries' workspaces, so those on two streams must not overlap."""
        if self.device.type == "cuda":
            stream = torch.cuda.current_stream(self.device)
            if self.stream is not None and stream != self.stream:
                stream.wait_stream(self.stream)
            self.stream = stream

    def _record(self, key: Any, function: Callable[..., Any], arguments: Arguments, size: int | None) -> bool:
        """Add a graph, if the block is fit for one and worth one."""
        if key in self.refused:
            return False
        if len(self.refused) + len(self.misses) >= MOST_REMEMBERED:
            self.refused, self.misses = set(), Counter()
        self.misses[key] += 1
        if self.is_full and self.misses[key] < MISSES_TO_ENTER:
            return False
        del self.misses[key]
        wait_for(self.device)
        start = time.perf_counter()
        try:
            with torch.inference_mode(False), torch.no_grad(), numerics(self.device):
                self.graphs[key] = Graph(function, arguments, size, self.device, self.most_bytes // 2)
        except CannotReplay as reason:
            LOG.debug("%s runs plainly, since %s", function.__qualname__, reason)
            self.refused.add(key)
        self.seconds += time.perf_counter() - start
        while len(self.graphs) > MOST_GRAPHS or sum(graph.bytes for graph in self.graphs.values()) > self.most_bytes:
            self.graphs.popitem(last=False)
            self.is_full = True
        return key in self.graphs


_LOCK = threading.RLock()  # for all devices, since no graph may be destroyed while another is captured
CACHES: dict[torch.device, Cache] = {}


def replay(function: Callable[..., Any], *values: Any) -> Any:
    """`function(*values)` by a replay, or None if it has to run plainly. `runner.loop.block` says what it may be."""
    device = device_to_replay_on(values)
    if device is None or (arguments := taken_apart(function, values, has_a_batch=True)) is None:
        return None
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in arguments.tensors):
        return None
    counts = {x.shape[:1] for x, is_batched in zip(arguments.tensors, arguments.is_batched, strict=True) if is_batched}
    if len(counts) != 1 or not (count := sum(counts.pop())):
        return None
    return cache_of(device).replay(function, arguments, count)


def device_to_replay_on(values: Sequence[Any]) -> torch.device | None:
    """That of the first of the `values` that has one, unless it has no graphs, or torch must see each step."""
    if not is_readable() or not (torch.cuda.is_initialized() or "cpu" in DEVICE_TYPES):
        return None
    device: torch.device = next(value.device for value in values if hasattr(value, "device"))
    if device.type not in DEVICE_TYPES or not CAN_RECORD or os.environ.get("RISNET_CUDA_GRAPHS") == "0":
        return None
    is_watched = torch.is_anomaly_enabled() or in_forward_mode() or torch.jit.is_tracing()
    return None if is_watched else device


def taken_apart(function: Callable[..., Any], values: tuple[Any, ...], has_a_batch: bool) -> Arguments | None:
    """The arguments of `function`, or None if they hold something of the user's own."""
    try:
        return Arguments(values, has_a_batch)
    except CannotReplay as reason:
        LOG.debug("%s runs plainly, since %s", function.__qualname__, reason)
        return None


def cache_of(device: torch.device) -> Cache:
    """It is made on first use."""
    return CACHES.get(device) or CACHES.setdefault(device, Cache(device))


def seconds_of_recording() -> float:
    """In this process so far. A time that is to leave the captures out subtracts it."""
    return sum(cache.seconds for cache in CACHES.values())
