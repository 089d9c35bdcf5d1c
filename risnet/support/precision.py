"""Keep risnet's matrix products exact, whatever `torch.set_float32_matmul_precision` allows.

TF32 keeps three digits of each factor, and a null needs six. The setting belongs to the whole process. So it is raised
while any thread is inside risnet, and the last one to leave puts it back.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
EXACT = ("none", "ieee")
PRODUCTS = (
    "mm",
    "matmul",
    "linear",
    "einsum",
    "linalg",
    "dot",
)  # in the names of the functions that the setting reaches


class _Setting:
    """Counts those who need exact products, and remembers the caller's setting meanwhile."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.restore: Callable[[], None] | None = None  # only if the caller's setting is not exact

    def hold(self, *_: Any) -> None:
        with self.lock:
            self.holders += 1
            if any(backend.fp32_precision not in EXACT for backend in BACKENDS):
                self.restore = _restorer()
                torch.set_float32_matmul_precision("highest")

    def release(self, *_: Any) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders and self.restore is not None:
                self.restore()
                self.restore = None


def _restorer() -> Callable[[], None]:
    """torch has one word for all backends, and a newer one for each. The caller may have set either."""
    of_each, of_all = [backend.fp32_precision for backend in BACKENDS], "highest"
    with suppress(RuntimeError):  # it cannot be read once a newer one has been set
        of_all = torch.get_float32_matmul_precision()

    def restore() -> None:
        torch.set_float32_matmul_precision(of_all)
        for backend, precision in zip(BACKENDS, of_each, strict=True):
            backend.fp32_precision = "none"  # it then follows `torch.backends.fp32_precision`, as it may have done
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision

    return restore


class _Thread(threading.local):
    is_inside = False


_SETTING, _THREAD = _Setting(), _Thread()


@contextmanager
def exact_products() -> Iterator[None]:
    """Run a block with exact products, and its backward pass too."""
    if torch.compiler.is_compiling() or _THREAD.is_inside:
        yield
        return
    _SETTING.hold()
    _THREAD.is_inside = True
    try:
        with _ExactGradients() if _SETTING.restore is not None and torch.is_grad_enabled() else nullcontext():
            yield
    finally:
        _THREAD.is_inside = False
        _SETTING.release()


@contextmanager
def callers_products() -> Iterator[None]:
    """Inside `exact_products`, run a block under the caller's own setting again."""
    if torch.compiler.is_compiling() or not _THREAD.is_inside:
        yield
        return
    _THREAD.is_inside = False
    _SETTING.release()
    try:
        yield
    finally:
        _SETTING.hold()
        _THREAD.is_inside = True


class _ExactGradients(TorchFunctionMode):
    """The backward pass runs later, and between the caller's own layers. So each product raises the setting itself."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = function(*arguments, **(keywords or {}))
        if _THREAD.is_inside and any(part in getattr(function, "__name__", "") for part in PRODUCTS):
            inputs, outputs = (
                (*arguments, *(keywords or {}).values()),
                result if isinstance(result, tuple) else [result],
            )
            seen = {None, *(x.grad_fn for x in inputs if isinstance(x, Tensor))}
            nodes = [x.grad_fn for x in outputs if isinstance(x, Tensor)]
            while nodes:  # one call may have made several
                if (node := nodes.pop()) not in seen and node is not None and node.next_functions:
                    seen.add(node)
                    node.register_prehook(_SETTING.hold)
                    node.register_hook(_SETTING.release)
                    nodes += [earlier for earlier, _ in node.next_functions]
        return result
