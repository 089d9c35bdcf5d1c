"""The interface of every solver. It checks a user's channel, and cuts it into batches that fit the cache."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from risnet.metrics import Answer, check_coefficients
from risnet.solvers.solution import Solution, count_uncertainty
from risnet.support.arrays import Array, broadcasts, coefficients, per_user, require_finite
from risnet.support.batching import concatenate, map_tensors, unflatten
from risnet.support.checks import flag
from risnet.support.modes import numerics, traced
from risnet.support.phasors import to_unit_modulus
from risnet.support.threads import fit_threads
from risnet.systems.downlink import normalized
from risnet.systems.links import Links
from risnet.systems.model import PAIRS, SystemModel
from risnet.systems.system import System, check_channel

CPU_CHUNK_BYTES = 5 * 2**20  # the links of one chunk stay in the last-level cache
ACCELERATOR_CHUNK_BYTES = 256 * 2**20
ANY_SYSTEM: tuple[SystemModel, ...] = ()


class Stage(nn.Module):
    """A solver: it takes a channel, and perhaps an initial point, to a `Solution`. Subclasses supply `solve`."""

    native = True  # whether it works on `Links` alone, and so may run in inference mode
    systems: tuple[SystemModel, ...] = (PAIRS,)  # the kinds of system that it serves
    unit_modulus = True  # whether its initial point is first scaled to unit modulus
    aims_at_null: bool | None = False  # None for a stage that has no aim, and only passes an answer on
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        stage = super().__new__(cls)
        vars(stage)["_arguments"] = args, kwargs
        return stage

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments: the attributes of their names, or else what was passed."""
        if type(self).__init__ is nn.Module.__init__:
            return {}
        bound = inspect.signature(self.__init__).bind_partial(*self._arguments[0], **self._arguments[1])  # type: ignore[misc]
        bound.apply_defaults()
        found = {name: getattr(self, name, value) for name, value in bound.arguments.items()}
        keywords = (name for name, entry in bound.signature.parameters.items() if entry.kind is entry.VAR_KEYWORD)
        return found.pop(next(keywords, ""), {}) | found

    def extra_repr(self) -> str:
        plain = {name: value for name, value in self.settings().items() if not isinstance(value, nn.Module)}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())

    def forward(
        self,
        channel: System,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        """Solve every channel of the batch.

        Args:
            channel: any batch shape `[...]`.
            v: the initial point, `[..., N]`, `[N]` or a `Solution`. It is scaled to unit modulus. By default the
                stage picks one.
            weights: `[..., K]`, each pair's weight, for stages that maximize the sum rate.
            history: whether to record `Solution.history`.
            progress: whether to show a progress bar.
        """
        check_channel(channel)
        history, flat = flag("history", history), channel.flatten()
        if not traced() and not len(flat):  # a blank channel's answer has all the right fields
            blank = flat._map(lambda part: part.new_full((1, *part.shape[1:]), not part.is_complex()))
            return unflatten(Stage.forward(self, blank, history=history)[:0], channel.batch_shape)
        start = None if v is None else _start_point(channel, v)
        precoder = _start_precoder(channel, v)
        weight = None
        if weights is not None:
            weight = per_user("weights", weights, channel.noise.shape, channel.device).reshape_as(flat.noise)
            weight = weight / weight.mean(-1, keepdim=True).clamp_min(1e-300)  # so that tolerances keep their meaning

        def solve(part: slice) -> Solution:
            fit_threads()
            whole = part.stop is None or part == slice(0, len(flat))
            links = (flat if whole else flat[part]).links(None if weight is None else weight[part])
            point = None
            if start is not None:
                v = to_unit_modulus(start[part]) if self.unit_modulus else start[part]
                point = links.point(v, None if precoder is None else precoder[part])
            self.check_system(links)
            solution = self.solve(links, point, history)
            if flat.uncertainty is not None and self.aims_at_null:
                solution = replace(solution, status=count_uncertainty(links, solution.point.detach(), solution.status))
            return unpacked(solution, links, flat.power[part])

        with numerics(channel.device):
            if traced():
                solution = solve(slice(None))
            else:
                size = chunk_size(flat.users, flat.elements, flat.dtype, flat.device, flat.senders)
                work = partial(in_chunks, solve, len(flat), size, flag("progress", progress))
                solution = self._with_least_autograd(work, [start, precoder, weight, *vars(channel).values()])
        return unflatten(solution, channel.batch_shape)

    def check_system(self, links: Links) -> None:
        """Refuse a system for which this stage makes no sense."""
        if self.systems != ANY_SYSTEM and links.model not in self.systems:
            hint = "; link.with_precoder(precoder) makes pairs of it" * links.model.has_precoder
            served = " and ".join(model.name for model in self.systems)
            raise ValueError(f"{type(self).__name__} serves {served} only, but got {links.model.name}{hint}")

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        """Solve one non-empty chunk, whose `links` have one batch axis. `start` and the answer are points of those."""
        raise NotImplementedError

    def _with_least_autograd(self, work: Callable[[], Solution], inputs: list[Tensor | None]) -> Solution:
        if not self.native:
            return work()
        tensors = chain((x for x in inputs if isinstance(x, Tensor)), self.parameters())
        return work() if torch.is_grad_enabled() and any(x.requires_grad for x in tensors) else without_autograd(work)


class Composite(Stage):
    """A stage whose children are stages, or any modules that stand in for them."""

    systems = ANY_SYSTEM

    def parts(self) -> list[nn.Module]:
        """The children, in order."""
        return list(chain.from_iterable(c if isinstance(c, nn.ModuleList) else [c] for c in self.children()))

    @property
    def native(self) -> bool:  # type: ignore[override]
        return all(isinstance(part, Stage) and part.native for part in self.parts())

    @property
    def unit_modulus(self) -> bool:  # type: ignore[override]
        return getattr(self.parts()[0], "unit_modulus", True)

    @property
    def aims_at_null(self) -> bool | None:  # type: ignore[override]
        aims = (getattr(part, "aims_at_null", False) for part in reversed(self.parts()))
        return next((aim for aim in aims if aim is not None), None)


def without_autograd(work: Callable[[], Solution]) -> Solution:
    """Work in inference mode, where operations cost less, yet return tensors that are fit for later autograd."""
    if torch.is_inference_mode_enabled():
        return work()
    with torch.inference_mode():
        solution = work()
    return map_tensors(Tensor.clone, solution)


def chunk_size(users: int, elements: int, dtype: torch.dtype, device: torch.device, senders: int = 0) -> int:
    """How many samples to work on at once."""
    _keep_freed_memory()
    budget = CPU_CHUNK_BYTES if device.type == "cpu" else ACCELERATOR_CHUNK_BYTES
    links = max(users, 3) * max(users, senders, 3)
    return max(1, budget // (links * max(elements, users**2) * dtype.itemsize))  # the links, or their Gram matrix


@cache
def _keep_freed_memory() -> None:
    """Free one large block, never touched, so that the next chunk reuses the last one's memory.

    glibc hands freed memory back to the kernel unless it has seen a larger block freed, and faulting the
    pages in again took a quarter of the nulling time. Other allocators are not affected.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def in_chunks(solve: Callable[[slice], Solution], total: int, most: int, progress: bool = False) -> Solution:
    """Call `solve` on even slices of at most `most` samples, and join the answers."""
    count = -(-total // most)
    slices = [slice(total * i // count, total * (i + 1) // count) for i in range(count)]
    parts = [solve(part) for part in (_with_bar(slices) if progress else slices)]
    return concatenate(Solution._alike(parts))


def _with_bar(slices: Sequence[slice]) -> Iterator[slice]:
    from tqdm.auto import tqdm

    with tqdm(total=slices[-1].stop, unit="channel") as bar:
        for part in slices:
            yield part
            bar.update(part.stop - part.start)


def _start_point(channel: System, v: Answer) -> Tensor:
    start = coefficients(v).to(channel.device, channel.dtype)
    check_coefficients(channel, start)
    require_finite("v", start, start.ndim - 1)
    shape = (*channel.batch_shape, channel.elements)
    if not broadcasts(start.shape, shape):
        raise ValueError(f"v has the shape {list(start.shape)}, more than one start for each of {list(shape)}")
    return start.broadcast_to(shape).reshape(-1, channel.elements)


def _start_precoder(channel: System, v: Answer | None) -> Tensor | None:
    """`[B, M, K]` at norm 1, if the start has one. More power never lowers a rate."""
    precoder = getattr(v, "precoder", None)
    if precoder is None:
        return None
    shape = (*channel.batch_shape, channel.senders, channel.users)
    if precoder.shape[-2:] != shape[-2:]:
        raise ValueError(f"the start's precoder must have the shape {list(shape)}, got {list(precoder.shape)}")
    require_finite("precoder", precoder, precoder.ndim - 2)
    return normalized(precoder.to(channel.device, channel.dtype)).broadcast_to(shape).reshape(-1, *shape[-2:])


def point_of(solution: Solution, links: Links) -> Tensor:
    """A solution in the caller's units as a point, with its precoder at full power."""
    return links.point(solution.v, None if solution.precoder is None else normalized(solution.precoder))


def unpacked(solution: Solution, links: Links, power: Tensor) -> Solution:
    """The inverse of `point_of`: the point's precoder moves to its own field, in the caller's units."""
    v, precoder = links.split(solution.point)
    if precoder is None:
        return solution
    return replace(solution, v=v, precoder=precoder * power.sqrt().to(links.weights).view(-1, 1, 1))
