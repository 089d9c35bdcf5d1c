"""Cut a batch into chunks that fit the cache, and run them one after another or side by side."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import cache, partial
from typing import Any

import torch

from risnet.solution import Solution
from risnet.support.batching import concatenate
from risnet.support.threads import MOST_THREADS, allowed_threads, side_by_side
from risnet.systems.links import Links

CPU_CHUNK_BYTES = 5 * 2**20  # the links of one chunk stay in the last-level cache
ACCELERATOR_CHUNK_BYTES = 256 * 2**20
GROWTH = 1.5  # of a chunk that runs beside others, so that Python's lock is held for less of its time
LEAST_SHARE = 1 / 4  # of a full chunk; a smaller one is not worth a thread


def chunk_size(
    users: int, elements: int, dtype: torch.dtype, device: torch.device, senders: int = 0, channels: int = 1
) -> int:
    """How many samples to work on at once."""
    _keep_freed_memory()
    budget = CPU_CHUNK_BYTES if device.type == "cpu" else ACCELERATOR_CHUNK_BYTES
    # Shared links get a larger chunk, since most of their steps see only a few channels.
    shared = users * max(users, senders) * max(min(channels, 96) // 4, channels // 8)
    links = max(max(users, 3) * max(users, senders, 3), shared)
    return max(1, budget // (links * max(elements, users**2) * dtype.itemsize))  # the links, or their Gram matrix


def chunk_size_of(links: Links) -> int:
    """The same for copies of these links."""
    receivers, senders = links.direct.shape[-2:]
    return chunk_size(receivers, links.elements, links.direct.dtype, links.direct.device, senders, links.channels)


@cache
def _keep_freed_memory() -> None:
    """Free one large block, never touched, so that the next chunk reuses the last one's memory.

    glibc hands freed memory back to the kernel unless it has seen a larger block freed, and faulting the
    pages in again took a quarter of the nulling time. Other allocators are not affected.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def in_chunks(
    solve: Callable[[slice], Solution], total: int, most: int, progress: bool = False, together: bool = False
) -> Solution:
    """Call `solve` on even slices of about `most` samples at most, and join the answers.

    With `together`, and without autograd, the slices may run side by side.
    """
    threads = min(allowed_threads(), MOST_THREADS) if together and torch.is_inference_mode_enabled() else 1
    threads = max(1, min(threads, int(total / max(1, LEAST_SHARE * most))))
    count = -(-total // most) if threads == 1 else threads * -(-total // int(GROWTH * most * threads))
    slices = [slice(total * i // count, total * (i + 1) // count) for i in range(count)]
    if count == 1 and not progress:
        return solve(slices[0])
    jobs, parts = [partial(solve, part) for part in slices], []
    with _bar(total) if progress else nullcontext() as bar, closing(side_by_side(jobs, threads)) as answers:
        for answer, part in zip(answers, slices, strict=True):
            parts.append(answer)
            if bar is not None:
                bar.update(part.stop - part.start)
    return concatenate(Solution._alike(parts))


def _bar(total: int) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, unit="channel")
