"""Go on with some of a batch's samples, and leave the others as they are."""

from torch import Tensor, nn

from risnet.batching import map_tensors, take
from risnet.channels.links import Links
from risnet.solvers.foreign import run
from risnet.solvers.pipeline import follow
from risnet.solvers.selection import best_answer
from risnet.solvers.solution import Solution


def go_on(
    best: Solution, where: Tensor, stage: nn.Module, links: Links, keep_for: str | None = None, afresh: bool = False
) -> Solution:
    """`best`, with `stage` run on the samples in `where` (`[B]`), from their answers or `afresh`.

    With an objective in `keep_for`, a sample keeps its old answer if that is the better one.
    """
    count = int(where.sum())
    if count == 0:
        return best
    index = where.nonzero().squeeze(-1)
    part, old = (links, best) if count == len(where) else (take(links, index), take(best, index))
    new = run(stage, part, None if afresh else old.v, history=best.history is not None)
    new = new if afresh else follow(old, new, stage)
    if keep_for is not None:
        new = best_answer(keep_for, part, [new, old])
    if count == len(where):
        return new
    return map_tensors(lambda whole, some: whole.index_copy(0, index, some), *Solution._alike([best, new]))
