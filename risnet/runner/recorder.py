"""Check that a CUDA graph can hold a function's operations, and record them: as such a graph, or on a CPU as a list.

The list is slow to replay, but it keeps a graph's rules: Python runs only once, and every tensor keeps its place in
memory. So the tests can show on any machine that a block is fit for a graph.
"""

import gc
import traceback
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from risnet.support.blocks import CannotReplay
from risnet.support.internals import TorchDispatchMode, tree_leaves, tree_map_only
from risnet.support.modes import numerics

# The operations that wait for the device, by their names in torch's dispatcher.
READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "allclose", "bincount", "_linalg_check_errors"}
READS |= {"_unique2", "unique_dim", "unique_consecutive"}
FROM_THE_HOST = {"lift_fresh", "lift_fresh_copy"}  # torch.tensor, new_tensor, or a list as an index
LIBRARIES = {"_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_pinv", "linalg_matrix_exp", "linalg_lstsq"}
LIBRARIES |= {"cholesky_solve", "cholesky_inverse"}
BY_LU = {
    "_linalg_solve_ex",
    "linalg_inv_ex",
    "linalg_lu_factor_ex",
    "linalg_lu_solve",
    "_linalg_slogdet",
    "_linalg_det",
}
LARGEST_LU = 16  # rows; larger matrices go to a library that waits

MOST_OPERATIONS = 50_000  # of one graph


class Replayable(Protocol):
    """A CUDA graph, or a `Recorder`."""

    def replay(self) -> None: ...


def waits(operation: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bool:
    """Whether the host would wait for a GPU in this operation."""
    name = operation.overloadpacket.__name__
    if name in ("index", "index_put", "index_put_"):
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    if name.startswith(("masked_fill", "index_fill")):  # they read a value that is given as a tensor
        return isinstance(arguments[-1], Tensor)
    if operation is torch.ops.aten.repeat_interleave.Tensor:
        return keywords.get("output_size") is None
    return name in READS | FROM_THE_HOST | LIBRARIES or (name in BY_LU and arguments[0].shape[-1] > LARGEST_LU)


class Recorder(TorchDispatchMode):
    """Refuses what a graph on the `device` cannot hold, and measures the memory that it needs."""

    def __init__(self, device: torch.device, most_bytes: int) -> None:
        super().__init__()
        self.device, self.most_bytes = device, most_bytes
        self.count, self.peak_bytes = 0, 0
        self.live_bytes, self.storages = 0, weakref.WeakSet[Any]()
        self.operations: list[Any] = []

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        if waits(operation, arguments, keywords) or torch.Tag.nondeterministic_seeded in operation.tags:
            raise CannotReplay(f"it calls {operation}{_place()}")
        if torch.is_inference_mode_enabled():  # it hands over composite operations whole, which may hide a read
            raise CannotReplay(f"it enters inference mode{_place()}")
        result = operation(*arguments, **keywords)
        if operation.is_view or torch.Tag.inplace_view in operation.tags:
            return result
        inputs, outputs = _tensors_in((arguments, keywords)), _tensors_in(result)
        if any(x.device != self.device for x in (*outputs, *(x for x in inputs if x.ndim))):
            raise CannotReplay(f"it uses a tensor that is not on {self.device}{_place()}")
        self._measure(inputs, outputs)
        if self.device.type == "cpu":  # the aliases keep their shapes, whatever is done to the tensors later
            self.operations.append((operation, *tree_map_only(Tensor, Tensor.detach, (arguments, keywords, outputs))))
        return result

    def _measure(self, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        self.storages.update(x.untyped_storage() for x in inputs)
        for storage in (x.untyped_storage() for x in outputs):
            if storage not in self.storages:
                self.storages.add(storage)
                self.live_bytes += storage.nbytes()
                weakref.finalize(storage, _freed, weakref.ref(self), storage.nbytes())
        self.count, self.peak_bytes = self.count + 1, max(self.peak_bytes, self.live_bytes)
        if self.count > MOST_OPERATIONS or self.peak_bytes > self.most_bytes:
            raise CannotReplay("it is too large")

    def replay(self) -> None:
        """Do the operations again, and put each result in its first place."""
        with numerics(self.device):  # a graph keeps the kernels that it has captured, whatever the settings are later
            for operation, arguments, keywords, outputs in self.operations:
                for place, output in zip(outputs, _tensors_in(operation(*arguments, **keywords)), strict=True):
                    if place.data_ptr() != output.data_ptr():
                        place.copy_(output)


def _freed(recorder: "weakref.ref[Recorder]", size: int) -> None:
    if (alive := recorder()) is not None:
        alive.live_bytes -= size


def _tensors_in(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


class _NoLists(TorchFunctionMode):
    """On a CPU, these reads do not pass through the dispatcher."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if function in (Tensor.tolist, Tensor.numpy, Tensor.cpu):
            raise CannotReplay(f"it calls {function.__name__}{_place()}")
        return function(*arguments, **(keywords or {}))


def _place() -> str:
    """The line of risnet that is running, apart from those that all operations pass."""
    package = Path(__file__).parents[1]
    for frame in reversed(traceback.extract_stack()):
        path = Path(frame.filename)
        if path.is_relative_to(package) and path.parent.name != "runner" and path.name != "precision.py":
            return f" at {path.relative_to(package)}:{frame.lineno}"
    return ""


def record(function: Callable[[], Any], device: torch.device, most_bytes: int) -> tuple[Replayable, Any, int]:
    """The record of `function`, the answer that each replay overwrites, and the bytes that both take.

    The function must have run once before, so that its constants exist.
    """
    with _NoLists(), Recorder(device, most_bytes) as recorder:
        answer = function()
    if device.type == "cpu":
        return recorder, answer, recorder.peak_bytes
    del recorder, answer
    return _capture(function, device)


def _capture(function: Callable[[], Any], device: torch.device) -> tuple[Replayable, Any, int]:
    collects_garbage = gc.isenabled()
    gc.disable()  # a graph that is destroyed during another's capture spoils that one
    try:
        with torch.cuda.device(device):
            graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                function()  # the libraries make their workspaces for this stream
            with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
                reserved = torch.cuda.memory_reserved()
                answer = function()
            return graph, answer, max(torch.cuda.memory_reserved() - reserved, 0)
    finally:
        if collects_garbage:
            gc.enable()
