"""Turn what users pass into tensors, and say exactly what is wrong with it."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from risnet.support.blocks import is_readable, kept
from risnet.support.errors import warn

Array: TypeAlias = Tensor | ArrayLike


class NonFiniteError(ValueError):
    """An input holds NaN or infinity."""


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor that shares memory with `value` where it can."""
    if isinstance(value, Tensor):
        return value.resolve_conj()
    if type(value) is float:
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array") from error
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, got {array.dtype}")
    if not (array.flags.writeable and array.dtype.isnative) or any(step < 0 for step in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def coefficients(answer: Any) -> Tensor:
    """The v of a `Solution`, or an array that is meant as v."""
    v = as_tensor("v", getattr(answer, "v", answer))
    if not (v.is_complex() or v.is_meta) and is_readable() and (v.abs() > 1 + 1e-5).any():
        advice = "v is real and has entries above 1 in size. If these are phases, pass torch.exp(1j * phase)"
        warn(advice)
    return v


def complex_dtype(*tensors: Tensor) -> torch.dtype:
    """complex128 if any tensor is in double precision, else complex64."""
    double = any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors)
    return torch.complex128 if double else torch.complex64


def complex_of(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_complex()`, which `torch.compile` cannot trace, for single and double precision."""
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def real_of(dtype: torch.dtype) -> torch.dtype:
    """The same for `dtype.to_real()`."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def require(
    holds: Tensor, complaint: str, batch_dims: int, kind: type[ValueError] = ValueError, advice: str = ""
) -> None:
    """Raise `complaint`, naming the first sample at fault, unless `holds` everywhere."""
    if not is_readable() or holds.is_meta or holds.all():
        return
    first = holds.reshape(-1).to(torch.uint8).argmin().item()
    sample = [int(i) for i in np.unravel_index(int(first), holds.shape)[:batch_dims]]
    raise kind(complaint + (f" in sample {', '.join(map(str, sample))}" if sample else "") + advice)


def require_finite(name: str, tensor: Tensor, batch_dims: int) -> None:
    """Refuse NaN and infinite values."""
    # The sum takes one pass and no temporary, when all is well.
    if is_readable() and not tensor.is_meta and not tensor.detach().sum().isfinite():
        require(tensor.isfinite(), f"{name} has a NaN or infinite value", batch_dims, NonFiniteError)


def per_user(name: str, value: Array, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """A finite, non-negative quantity, broadcast to `shape` = [..., K], in double precision."""
    tensor = as_tensor(name, value) if isinstance(value, Tensor) else kept(_on_device, name, value, device)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real")
    try:
        full = tensor.to(device, torch.float64).broadcast_to(shape)
    except RuntimeError:
        wanted = "[..., K] = " * (name != "uncertainty") + str(list(shape))
        raise ValueError(f"{name} has shape {list(tensor.shape)}, which does not broadcast to {wanted}") from None
    batch_dims = len(shape) - 1 if tensor.ndim > 1 else 0
    require_finite(name, full, batch_dims)
    unit = " (watts are expected, not dBm)" * (name in ("power", "noise"))
    require(full >= 0, f"{name} is negative", batch_dims, advice=unit)
    return full


def _on_device(name: str, value: Any, device: torch.device) -> Tensor:
    if type(value) is float:  # a copy from the host would wait for the device
        return torch.full((), value, dtype=torch.float64, device=device)
    return as_tensor(name, value).to(device)


def broadcasts(shape: Sequence[int], onto: Sequence[int]) -> bool:
    """Whether `shape` can be expanded to `onto`. torch's own test loads SymPy, which takes half a second."""
    return len(shape) <= len(onto) and all(a in (b, 1) for a, b in zip(shape[::-1], onto[::-1], strict=False))
