"""The interface of every solver, and the road from a user's channel to a cache-sized batch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor, nn

from risnet.batching import concatenate, map_tensors, unflatten
from risnet.channels.arrays import Array, as_tensor, per_user, require_finite
from risnet.channels.channel import Channel
from risnet.channels.links import Links
from risnet.cores import fit_threads, sharing_cores
from risnet.metrics import check_coefficients
from risnet.solvers.solution import History, Solution
from risnet.torus import project

CPU_CHUNK_BYTES = 5 * 2**20  # the links of one chunk stay in the last-level cache
ACCELERATOR_CHUNK_BYTES = 256 * 2**20


class Stage(nn.Module):
    """A step from a channel, and perhaps a start point, to a `Solution`. Subclasses supply `solve`."""

    @sharing_cores()
    def forward(
        self, channel: Channel, v: Array | None = None, *, weights: Array | None = None, history: bool = False
    ) -> Solution:
        """Solve every channel of the batch.

        Args:
            channel: any batch shape `[...]`.
            v: the start point, `[..., N]` or `[N]`; scaled to unit modulus. By default the stage picks one.
            weights: `[..., K]`, each pair's weight, for stages that maximize the sum rate.
            history: record `Solution.history`.
        """
        if not isinstance(channel, Channel):
            raise TypeError(f"expected a risnet.Channel, got {type(channel).__name__}")
        flat, shape = channel.flatten(), channel.batch_shape
        start = None if v is None else _start_point(channel, v)
        weight = None
        if weights is not None:
            weight = per_user("weights", weights, channel.power.shape, channel.device).reshape_as(flat.power)
            weight = weight / weight.mean(-1, keepdim=True).clamp_min(1e-300)  # so that tolerances keep their meaning

        def solve(part: slice) -> Solution:
            fit_threads()
            links = flat[part].links(None if weight is None else weight[part])
            return self.solve(links, None if start is None else project(start[part]), history)

        inputs = [start, weight, *vars(channel).values(), *self.parameters()]
        wants_gradient = torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in inputs)
        if len(flat):
            size = chunk_size(flat.users, flat.elements, flat.dtype, flat.device)
            work = partial(in_chunks, solve, len(flat), size)
            solution = work() if wants_gradient else without_autograd(work)
        else:
            none = torch.ones(0, flat.elements, dtype=flat.dtype, device=flat.device)
            solution = Solution.of(none, history=History(none.real.new_zeros(0, 1, 3)) if history else None)
        return unflatten(solution, shape)

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        """Solve one non-empty chunk: `links` has one batch axis, and v, if given, has unit modulus."""
        raise NotImplementedError


def without_autograd(work: Callable[[], Solution]) -> Solution:
    """Work in inference mode, where operations cost less, yet return tensors that are fit for later autograd."""
    if torch.is_inference_mode_enabled():
        return work()
    with torch.inference_mode():
        solution = work()
    return map_tensors(Tensor.clone, solution)


def chunk_size(users: int, elements: int, dtype: torch.dtype, device: torch.device) -> int:
    """How many samples to work on at once."""
    _keep_freed_memory()
    budget = CPU_CHUNK_BYTES if device.type == "cpu" else ACCELERATOR_CHUNK_BYTES
    links = max(users, 3) ** 2
    return max(1, budget // (links * max(elements, users**2) * dtype.itemsize))  # the links, or their Gram matrix


@cache
def _keep_freed_memory() -> None:
    """Free one large block, never touched, so that the next chunk reuses the last one's memory.

    glibc hands freed memory back to the kernel unless it has seen a larger block freed, and faulting the
    pages in again took a quarter of the nulling time. Other allocators are not affected.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def in_chunks(solve: Callable[[slice], Solution], total: int, most: int) -> Solution:
    """Call `solve` on even slices of at most `most` samples, and join the answers."""
    count = -(-total // most)
    parts = [solve(slice(total * i // count, total * (i + 1) // count)) for i in range(count)]
    return concatenate(aligned(parts))


def aligned(solutions: Sequence[Solution]) -> list[Solution]:
    """The solutions with their histories, if any, padded to one length."""
    length = max(s.history.curves.shape[-2] if s.history else 0 for s in solutions)
    return [replace(s, history=s.history.padded(length)) if s.history else s for s in solutions]


def _start_point(channel: Channel, v: Array) -> Tensor:
    start = as_tensor("v", v).to(channel.device, channel.dtype)
    check_coefficients(channel, start)
    require_finite("v", start, start.ndim - 1)
    shape = (*channel.batch_shape, channel.elements)
    if torch.broadcast_shapes(start.shape, shape) != shape:
        raise ValueError(f"v has the shape {list(start.shape)}, more than one start for each of {list(shape)}")
    return start.broadcast_to(shape).reshape(-1, channel.elements)
