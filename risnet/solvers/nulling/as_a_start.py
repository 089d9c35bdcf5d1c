"""A null as a maximizer's start, and as the floor under its answer."""

import torch
from torch import Tensor

from risnet.channels.links import Links
from risnet.metrics import powers
from risnet.solvers.ascent.cooling import excess_snr
from risnet.solvers.initializers import fixed_answer
from risnet.solvers.nulling.fallbacks import UntilNulled
from risnet.solvers.objectives import CRITERIA, score
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.solution import Solution, Status
from risnet.solvers.stage import Composite, Stage
from risnet.solvers.subsets import go_on

SURE_SNR = 6.0  # with every pair above it, and alike in weight, the best sum rate lies next to the null


def _roomy(links: Links) -> bool:
    return links.elements > 2 * links.users * (links.users - 1)


class NullFirst(Composite):
    """For the sum rate: `climb` from the `null` where that leaves every pair a strong signal, and `search` elsewhere.

    `polish`, if given, goes on with the samples that are not at the top yet. `floor` then gets those with no null.
    """

    aims_at_null = False

    def __init__(
        self, null: Stage, climb: Stage, search: Stage, polish: Stage | None = None, floor: Stage | None = None
    ) -> None:
        super().__init__()
        self.null, self.climb, self.search, self.polish, self.floor = null, climb, search, polish, floor

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        if _roomy(links):
            best = self.null.solve(links, v, history)
            nulled = best.status == Status.CONVERGED
            sure = nulled & ((powers(links.gains(best.v))[0] > SURE_SNR) & (links.weights > 0.7)).all(-1)
            best = go_on(best, sure, self.climb, links, keep_for="sum_rate")
            best = go_on(best, ~sure, self.search, links, keep_for="sum_rate", afresh=True)
        else:
            best = self.search.solve(links, v, history)
            nulled = sure = torch.zeros_like(best.status, dtype=torch.bool)
        if self.polish is not None:
            settled = sure & (best.status == Status.CONVERGED) & (excess_snr(links) == 1)
            best = go_on(best, ~settled, self.polish, links, keep_for="sum_rate")
        return best if self.floor is None else go_on(best, ~nulled, self.floor, links)


class NullFloor(Composite):
    """Keep v, unless the null of `nulling`, followed by `polish`, is better.

    A hard null is dear, so it is sought only where the first attempt's signals, free of interference, would beat v.
    """

    aims_at_null = None

    def __init__(self, nulling: UntilNulled, polish: Stage, objective: str) -> None:
        super().__init__()
        self.nulling, self.polish, self.objective = nulling, polish, objective

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        assert v is not None
        best, hopeful = fixed_answer(links, v, history), (excess_snr(links) > 1) | _roomy(links)
        if not hopeful.any():
            return best
        attempt = self.nulling.first.solve(links, None, history=False)
        own = links.gains(attempt.v).diagonal(dim1=-2, dim2=-1).diag_embed()
        hopeful &= CRITERIA[self.objective](own, links.weights) > score(self.objective, links, v)
        hopeful &= attempt.status != Status.INFEASIBLE
        return go_on(best, hopeful, Pipeline(self.nulling, self.polish), links, keep_for=self.objective, afresh=True)
