"""Try harder on the samples that are not nulled yet, and on those alone."""

from dataclasses import replace

import torch
from torch import Tensor

from risnet.metrics import NULLED_DB
from risnet.objectives.rates import NULLING
from risnet.runner.loop import block
from risnet.solution import History, Solution, Status, null_verdict
from risnet.solvers.core.search import Search, Step
from risnet.solvers.nulling.single_precision import round_keeping_null
from risnet.support.batching import take
from risnet.surfaces.paths import Hops
from risnet.systems.links import Links
from risnet.systems.rates import powers


def verify_null(search: Search) -> None:
    """Set the status by the answers as they will be returned, judged in double precision."""
    best = search.best
    if search.converged.all() and is_plainly_nulled(search.links, best.point):
        return
    search.found = replace(best, status=null_verdict(_isr_db(search.links.double(), best.point), best.status))


def is_plainly_nulled(links: Links, point: Tensor) -> bool:
    """Whether all are nulls whose signals are so strong that the rounding of sums cannot have faked them."""
    if links.shared or not isinstance(links.paths, Hops) or not links.geometry.is_ideal:
        return False
    return bool(_has_a_margin(links, point).all())


@block
def _has_a_margin(links: Links, point: Tensor) -> Tensor:
    assert isinstance(links.paths, Hops)
    signal, interference = powers(links.gains(point))
    rx, tx = (
        torch.linalg.vector_norm(torch.view_as_real(hop), dim=(-2, -1)) for hop in (links.paths.rx, links.paths.tx)
    )
    rounding = 2 * torch.finfo(signal.dtype).eps * rx * tx.sum(-1, keepdim=True)  # far more than is ever seen
    return interference.sqrt() + rounding < 10 ** (NULLED_DB / 20) * signal.sqrt()


def retry_null(search: Search, step: Step, even_if_infeasible: bool = False) -> None:
    """Take the `step` in double precision on the samples that are not nulled. Each keeps its lowest maximum ISR."""
    best, status = search.best, search.best.status
    index = (~search.converged & ((status != Status.INFEASIBLE) | even_if_infeasible)).nonzero().squeeze(-1)
    if not len(index):
        return
    links, old = take(search.links, index).double(), take(best, index)
    new = Search(links, NULLING, False, old.v.to(torch.complex128)).run(step)
    needs_care = links.geometry.is_ideal and not links.shared and old.v.dtype != new.v.dtype
    v = round_keeping_null(links, new.v) if needs_care else new.v.to(old.v.dtype)
    before, after = _isr_db(links, old.v), _isr_db(links, v)
    v = torch.where((after < before).unsqueeze(-1), v, old.v)
    claimed = torch.where(old.status == Status.INFEASIBLE, old.status, new.status)
    status = status.index_copy(0, index, null_verdict(torch.fmin(before, after), claimed))
    iterations, record = best.iterations.index_add(0, index, new.iterations), best.history
    if record is not None:  # a retry shows as one jump
        entry = History.along(links, [v.to(torch.complex128)]).curves.to(record.curves)
        ending = History(record.curves[:, -1:].index_copy(0, index, entry))
        record = record.padded(int(iterations.max()) + 1).then(iterations, ending)
    search.found = Solution(best.v.index_copy(0, index, v), iterations, status, record)


def _isr_db(links: Links, v: Tensor) -> Tensor:
    return links.max_isr_db(v.to(torch.complex128))
