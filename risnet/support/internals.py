"""The private names of torch that risnet uses, because nothing public does their job.

Each is looked up with a fallback. If a release of torch drops one, only the feature that needs it is lost.
"""

import importlib
from collections.abc import Callable
from typing import Any

from torch.autograd import forward_ad


def _find(module: str, name: str, fallback: Any = None) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return fallback


# Without this, torch.vmap raises its own error at the first check of a value.
inside_vmap: Callable[[], bool] = _find("torch._C", "_are_functorch_transforms_active", lambda: False)

# Without these, no block is recorded as a CUDA graph.
TorchDispatchMode: Any = _find("torch.utils._python_dispatch", "TorchDispatchMode", object)
tree_leaves, tree_map_only = (_find("torch.utils._pytree", name) for name in ("tree_leaves", "tree_map_only"))
CAN_RECORD = bool(TorchDispatchMode is not object and tree_leaves and tree_map_only)

# The library that links OpenMP. Without it, the number of threads is left as it is.
TORCH_LIBRARY: str | None = _find("torch._C", "__file__")


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents. Without its private name, they may."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def register_for_collating(kind: type, collate: Callable[..., Any]) -> None:
    """Without this, a `DataLoader` needs `collate_fn=torch.stack`."""
    _find("torch.utils.data._utils.collate", "default_collate_fn_map", {})[kind] = collate


def register_for_tracing(kind: type, left_out: tuple[str, ...] = ()) -> None:
    """Let records, whose attributes are tensors, records or None, pass into `torch.export` and `torch.vmap`.

    The attributes that are `left_out` fall back to their class's defaults there.
    """
    register, key = (_find("torch.utils._pytree", name) for name in ("register_pytree_node", "GetAttrKey"))
    if register is None or key is None:
        return

    def flatten(record: Any) -> tuple[list[Any], Any]:
        parts = {name: part for name, part in sorted(record._batched_parts().items()) if name not in left_out}
        present = {name: part for name, part in parts.items() if part is not None}
        return list(present.values()), [list(present), sorted(parts.keys() - present.keys())]

    def flatten_with_keys(record: Any) -> tuple[list[Any], Any]:
        parts, names = flatten(record)
        return [(key(name), part) for name, part in zip(names[0], parts, strict=True)], names

    def unflatten(parts: Any, names: Any) -> Any:
        record: Any = object.__new__(kind)
        vars(record).update(zip(names[0], parts, strict=True), **dict.fromkeys(names[1]))
        return record

    name = f"{kind.__module__}.{kind.__qualname__}"
    register(kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=flatten_with_keys)
