"""Try harder on the samples that are not nulled yet, and on those alone."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from risnet.batching import take
from risnet.channels.links import Links
from risnet.metrics import max_isr_db_of
from risnet.solvers.nulling.single_precision import round_keeping_null
from risnet.solvers.solution import History, Solution, Status, null_verdict
from risnet.solvers.stage import Stage


class UntilNulled(Stage):
    """Run `first`, then each fallback, in double precision, on the samples that are not nulled yet.

    A fallback starts from the best point so far. `last_resort` runs on what remains, and is all that the
    infeasible samples get. Each sample keeps its lowest maximum ISR, and its iterations add up. The verdict is
    always on the answer as it is returned, worked out in double precision.
    """

    aims_at_null = True

    def __init__(self, first: Stage, *fallbacks: Stage, last_resort: Stage) -> None:
        super().__init__()
        self.first, self.last_resort = first, last_resort
        self.fallbacks = nn.ModuleList(fallbacks)

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        best, precise = self.first.solve(links, v, history), links.double()
        best = replace(best, status=null_verdict(_isr_db(precise, best.v), best.status))
        for stage in (*self.fallbacks, self.last_resort):
            open_ = best.status != Status.CONVERGED
            if not open_.any():
                break
            if stage is not self.last_resort:
                open_ &= best.status != Status.INFEASIBLE
            if open_.any():
                assert isinstance(stage, Stage)
                best = _retry(stage, precise, best, open_.nonzero().squeeze(-1))
        return best


def _retry(stage: Stage, links: Links, best: Solution, index: Tensor) -> Solution:
    links, old = take(links, index), take(best, index)
    new = stage.solve(links, old.v.to(torch.complex128), history=False)
    linear = not links.surface.dip
    v = round_keeping_null(links, new.v) if linear and old.v.dtype != new.v.dtype else new.v.to(old.v.dtype)
    before, after = _isr_db(links, old.v), _isr_db(links, v)
    v = torch.where((after < before).unsqueeze(-1), v, old.v)
    status = null_verdict(
        torch.fmin(before, after), torch.where(old.status == Status.INFEASIBLE, old.status, new.status)
    )
    iterations = best.iterations.index_add(0, index, new.iterations)
    record = best.history
    if record is not None:  # a fallback shows as one jump
        point = History.along(links, [v.to(torch.complex128)]).curves.to(record.curves)
        ending = History(record.curves[:, -1:].index_copy(0, index, point))
        record = record.padded(int(iterations.max()) + 1).then(iterations, ending)
    return Solution(best.v.index_copy(0, index, v), iterations, best.status.index_copy(0, index, status), record)


def _isr_db(links: Links, v: Tensor) -> Tensor:
    return max_isr_db_of(links.gains(v.to(torch.complex128)))
