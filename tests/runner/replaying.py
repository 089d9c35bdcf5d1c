"""Replay blocks on the CPU by a GPU's rules, and count what a GPU would be asked to do."""

import logging
import os
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from risnet.runner import cache
from risnet.runner.graph import Graph
from risnet.runner.recorder import Recorder, waits


class Replays(logging.Handler):
    """What the runner has done: the replays of each function, and its reasons for running others plainly."""

    def __init__(self):
        super().__init__()
        self.of, self.refusals = Counter(), []

    def emit(self, record):
        self.refusals.append(record.getMessage())


@contextmanager
def replaying(device="cpu"):
    """With an empty cache. On a GPU that is all, since it replays anyway."""
    replays, call, level = Replays(), Graph.__call__, cache.LOG.level

    def counted(graph, *arguments):
        replays.of[graph.function.__qualname__] += 1
        return call(graph, *arguments)

    cache.LOG.setLevel(logging.DEBUG)
    try:
        with (
            mock.patch.object(cache, "DEVICE_TYPES", {torch.device(device).type}),
            mock.patch.object(cache.LOG, "handlers", [replays]),
            mock.patch.object(cache.LOG, "propagate", False),
            mock.patch.dict(cache.CACHES, clear=True),
            mock.patch.object(Graph, "__call__", counted),
        ):
            yield replays
    finally:
        cache.LOG.setLevel(level)


def plainly():
    """As a user turns the graphs off."""
    return mock.patch.dict(os.environ, RISNET_CUDA_GRAPHS="0")


def graphs():
    return [graph for own in cache.CACHES.values() for graph in own.graphs.values()]


@contextmanager
def counting():
    """The "launches" and "waits" of the host. A replay is one launch, and the operations in it are "replayed"."""
    counts, replay = Counter(), Recorder.replay

    class Operations(TorchDispatchMode):
        is_paused = False

        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            if not self.is_paused:
                with self:  # inference mode hands over whole what is otherwise taken apart first
                    parts = operation.decompose(*arguments, **(keywords or {}))
                if parts is not NotImplemented:
                    return parts
                counts["waits"] += waits(operation, arguments, keywords or {})
                counts["launches"] += not (operation.is_view or operation is torch.ops.aten._unsafe_view.default)
            return operation(*arguments, **(keywords or {}))

    class Lists(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            counts["waits"] += function in (torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.cpu)
            return function(*arguments, **(keywords or {}))

    def one_launch(recorder):
        counts.update(launches=1, replays=1, replayed=len(recorder.operations))
        operations.is_paused = True
        replay(recorder)
        operations.is_paused = False

    with mock.patch.object(Recorder, "replay", one_launch), Lists(), Operations() as operations:
        yield counts
