"""What makes a channel or a solution at home in PyTorch: indexing, moving, joining and collating as a tensor does."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import torch
from torch import Tensor

from risnet.support.arrays import complex_of, real_of
from risnet.support.internals import register_for_collating, register_for_tracing
from risnet.support.modes import check_device

PRECISIONS = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Record:
    """Tensors, and other records, that share their leading axes. Indexing, `len`, `cat` and `stack` act on those.

    Every subclass is a node of torch's pytrees, so it can enter and leave `torch.export` and `torch.vmap`.
    """

    # Attributes that describe the record, and that no arithmetic needs. Joining keeps those on which all agree.
    labels: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        register_for_tracing(cls, cls.labels)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes; empty for a single sample."""
        raise NotImplementedError

    def to(self, *args: Any, target: Any = None, **kwargs: Any) -> Self:
        """Move or convert, with the arguments of `Tensor.to`. Real and complex dtypes go in pairs."""
        device, dtype, non_blocking, copy = _destination(*(args if target is None else (target, *args)), **kwargs)
        if device is not None:
            check_device(device)
        if dtype is not None and dtype not in PRECISIONS:
            raise ValueError(f"a {type(self).__name__.lower()} is complex64 or complex128, not {dtype}")
        return self._converted(lambda t: t.to(device, self._dtype_for(t, dtype), non_blocking, copy))

    def _dtype_for(self, tensor: Tensor, dtype: torch.dtype | None) -> torch.dtype | None:
        if dtype is None or not (tensor.is_complex() or tensor.is_floating_point()):
            return None
        return complex_of(dtype) if tensor.is_complex() else real_of(dtype)

    def cpu(self) -> Self:
        """On the CPU."""
        return self.to("cpu")

    def detach(self) -> Self:
        """Cut off from autograd."""
        return self._converted(Tensor.detach)

    def pin_memory(self) -> Self:
        """In page-locked memory; a `DataLoader` calls this."""
        return self._converted(lambda tensor: tensor.contiguous().pin_memory())

    def flatten(self) -> Self:
        """With exactly one batch axis."""
        dims = len(self.batch_shape)
        if dims == 1:
            return self
        return self._map(lambda tensor: tensor.flatten(0, dims - 1) if dims else tensor.unsqueeze(0))

    def _converted(self, function: Callable[[Tensor], Tensor]) -> Self:
        """`_map`, for a function that keeps shapes. It also reaches a tensor that all samples have in common."""
        return self._map(function)

    def _batched_parts(self) -> dict[str, Any]:
        """Its attributes, with the batch axes on every tensor."""
        return vars(self)

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each tensor, and to the matching tensors of the `others`."""
        record = type(self).__new__(type(self))
        for name, part in vars(self).items():
            matching = [vars(other).get(name) for other in others]
            if name in self.labels:
                vars(record).update({name: part} if all(other == part for other in matching) else {})
                continue
            if any((other is None) != (part is None) for other in matching):
                raise ValueError(f"only some have {name}")
            if isinstance(part, Tensor):
                part = function(part, *matching)
            elif isinstance(part, Record):
                part = part._map(function, *cast(Any, matching))
            vars(record)[name] = part
        return record

    def __getitem__(self, index: Any) -> Self:
        shape = self.batch_shape
        if not shape:
            raise TypeError(f"a single {type(self).__name__.lower()} has no batch axis to index or iterate over")
        index = index if isinstance(index, tuple) else (index,)
        if len(index) > 1 or not isinstance(index[0], int | slice):  # it must not reach past the batch axes
            like = next(part for part in vars(self).values() if isinstance(part, Tensor))
            like.new_empty((), dtype=torch.bool).expand(shape)[index]
        return self._map(lambda tensor: tensor[(*index, *[slice(None)] * (tensor.ndim - len(shape)))])

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"a single {type(self).__name__.lower()} has no length")
        return self.batch_shape[0]

    if TYPE_CHECKING:  # Python iterates by indexing. With `__iter__`, Lightning would look for tensors in the samples.

        def __iter__(self) -> Iterator[Self]: ...

    @classmethod
    def _alike(cls, records: Sequence[Self]) -> Sequence[Self]:
        """The records in one form, so that they can be joined."""
        return records

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function not in (torch.cat, torch.concat, torch.concatenate, torch.stack):
            return NotImplemented
        return cls._join(function, *args, **(kwargs or {}))

    @classmethod
    def _join(cls, function: Callable[..., Tensor], tensors: Sequence[Self], dim: int = 0) -> Self:
        if any(type(record) is not type(tensors[0]) for record in tensors):
            raise TypeError(f"cannot join {' and '.join(sorted({type(record).__name__ for record in tensors}))}")
        dims = len(tensors[0].batch_shape) + (function is torch.stack)
        if not -dims <= dim < dims:
            raise IndexError(f"dim={dim} is not one of {dims} batch axes; torch.stack joins single samples")
        first, *others = cls._alike(tensors)
        try:
            return first._map(lambda *parts: function(parts, dim % dims), *others)
        except (RuntimeError, ValueError) as error:
            kinds = " and ".join(list(dict.fromkeys(map(repr, tensors)))[:3])
            raise ValueError(f"cannot join {kinds}: their sizes or parts differ") from error


def _destination(*args: Any, **kwargs: Any) -> tuple[torch.device | None, torch.dtype | None, bool, bool]:
    """The device, dtype, `non_blocking` and `copy` that the arguments of `Tensor.to` ask for."""
    if args and isinstance(args[0], Tensor):
        args = (args[0].device, args[0].dtype, *args[1:])
    elif args and isinstance(args[0], torch.dtype):
        args = (kwargs.pop("device", None), *args)

    def named(
        device: Any = None, dtype: Any = None, non_blocking: bool = False, copy: bool = False, memory_format: Any = None
    ) -> Any:
        return None if device is None else torch.device(device), dtype, non_blocking, copy

    return named(*args, **kwargs)


register_for_collating(Record, lambda batch, collate_fn_map=None: torch.stack(batch))
