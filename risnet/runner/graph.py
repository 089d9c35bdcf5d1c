"""One block, recorded for one size of batch, with fixed places for its inputs and its answer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from risnet.runner.arguments import Arguments, translated
from risnet.runner.recorder import record
from risnet.support.blocks import (
    CannotReplay,
    Notes,
    taking_notes,
)
from risnet.support.errors import holding_warnings, warn

TOLERANCE = 1e-3  # the relative difference between a replay and the plain answer that rounding may explain
LEAST_AGREEING = 0.75  # of the samples; in the others, rounding may have led to another choice of step


class Graph:
    """`function` on any arguments that have the key of these, and a batch of at most `size`.

    The rows beyond a call's batch keep older samples, whose answers are dropped. A `size` of None is for arguments
    that are taken whole, with no batch axis.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Arguments,
        size: int | None,
        device: torch.device,
        most_bytes: int,
    ) -> None:
        self.function, self.size, self.notes = function, size, Notes()
        shaped: list[Tensor] = [
            tensor[:1].expand(size, *tensor.shape[1:]) if size and is_batched else tensor
            for tensor, is_batched in zip(arguments.tensors, arguments.is_batched, strict=True)
        ]
        self.bytes = sum(tensor.numel() * tensor.itemsize for tensor in shaped)
        if self.bytes > most_bytes:
            raise CannotReplay("it is too large")
        self.places = [torch.empty(tensor.shape, dtype=tensor.dtype, device=device) for tensor in shaped]

        self._fill(shaped)
        self._fill(arguments.tensors)
        try:
            self.outputs = self._run(arguments)
        except Exception as error:  # a false assumption may be to blame. If not, the plain run raises it again
            raise CannotReplay(f"it raises {error!r}") from None
        plain = self._tensors_of_the_answer()

        self._fill(shaped)  # copies of the first sample, so that a value that was frozen will show
        self.record, self.outputs, own_bytes = record(lambda: self._run(arguments), device, most_bytes - self.bytes)
        self.bytes += own_bytes

        self._fill(arguments.tensors)
        self.record.replay()
        if not all(map(self._agree, self._tensors_of_the_answer(), plain)):
            warn(f"the CUDA graph of {function.__qualname__} gave another answer than the plain code, and is not used")
            raise CannotReplay("its replay gives another answer")

    def __call__(self, arguments: Arguments, count: int | None) -> tuple[Any, Tensor | None]:
        """The answer for a batch of `count`, and where the block's assumptions hold, if it makes any."""
        with torch.inference_mode(False), torch.no_grad():
            self._fill(arguments.tensors)
            self.record.replay()
        answer, stand_ins = self.outputs
        originals = dict(zip(map(id, stand_ins), arguments.parts, strict=True))
        is_whole = count == self.size
        copied: tuple[Any, Tensor | None] = translated(
            answer, originals, lambda x: (x if is_whole else x[:count]).clone()
        )
        return copied  # the next replay overwrites the outputs themselves

    def _fill(self, tensors: list[Tensor]) -> None:
        for place, tensor in zip(self.places, tensors, strict=True):
            (place if place.shape == tensor.shape else place[: len(tensor)]).copy_(tensor)

    def _run(self, arguments: Arguments) -> tuple[tuple[Any, Tensor | None], list[Any]]:
        """Run the Python code on the places. The stand-ins are new each time, so that none has cached anything."""
        values, stand_ins = arguments.with_tensors(self.places)
        self.notes.assumptions.clear()
        with taking_notes(self.notes), holding_warnings() as warnings:
            answer = self.function(*values)
        if warnings:
            raise CannotReplay("it gives a warning")
        masks = [mask.reshape(self.size or 1, -1) for mask in self.notes.assumptions]
        return (answer, torch.cat(masks, 1).all(1) if masks else None), stand_ins

    def _tensors_of_the_answer(self) -> list[Tensor]:
        answer, stand_ins = self.outputs
        tensors: list[Tensor] = []

        def collect(tensor: Tensor) -> Tensor:
            if self.size is not None and tensor.shape[:1] != (self.size,):
                raise CannotReplay("its answer has another batch than its arguments")
            tensors.append(tensor.clone())
            return tensor

        translated(answer, dict.fromkeys(map(id, stand_ins)), collect)
        return tensors

    def _agree(self, replayed: Tensor, plain: Tensor) -> bool:
        one, other = (_as_real_rows(tensor, self.size or 1) for tensor in (replayed, plain))
        is_close = (one - other).norm(dim=1) <= TOLERANCE * other.norm(dim=1)
        return bool(is_close.double().mean() >= LEAST_AGREEING)


def _as_real_rows(tensor: Tensor, rows: int) -> Tensor:
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return real.double().nan_to_num(0, 0, 0).reshape(rows, real.numel() // rows)
