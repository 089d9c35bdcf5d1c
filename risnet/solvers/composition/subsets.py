"""Try several choices of the pairs to serve. That choice is a fork, which no small step of the phases crosses."""

from torch import Tensor, nn

from risnet.objectives.rates import SUM_RATE
from risnet.problem import PLAIN
from risnet.solution import Solution
from risnet.solvers.composition.answers import takes_weights
from risnet.solvers.composition.modules import as_step, check_stage
from risnet.solvers.core.pool import Pool, under_weights
from risnet.solvers.core.search import Search, Step
from risnet.solvers.core.stage import Stage, Wrapper, problem_of
from risnet.solvers.likely_subsets import likely_subsets
from risnet.support.checks import whole
from risnet.systems.features import Feature
from risnet.systems.links import Links


class SubsetSearch(Wrapper):
    """Maximize the sum rate of each likely subset of the pairs, all in one batch, and keep each sample's best answer.

    This is for surfaces that have too few elements for a null. The pairs outside a subset get a weight of 0, but still
    transmit. The iterations, status and history are those of the winning run.

    Args:
        stage: maximizes a weighted sum rate, as `risnet.pretrained("sum_rate")` does. If it is a solver for a
            surface or a CSI error, the whole search keeps to that.
        subsets: how many to try, of those that an estimate of the sum rate puts first.
        refine: a stage that goes on from the best answers, with every pair's weight restored.
        keep: from how many of them.
        skip: how many of the likeliest subsets to pass over, because they have been tried already.

    >>> import risnet
    >>> channel = risnet.Scenario(users=6, elements=25, power_dbm=40).sample(2)
    >>> search = SubsetSearch(risnet.pretrained("sum_rate"), 16, refine=risnet.GaussNewtonAscent(), keep=4)
    >>> search(channel).v.shape
    torch.Size([2, 25])
    """

    features = Feature.PAIRS

    def __init__(
        self, stage: nn.Module, subsets: int = 32, refine: nn.Module | None = None, keep: int = 1, skip: int = 0
    ) -> None:
        super().__init__()
        self.stage = check_stage(stage)
        self.subsets = whole("subsets", subsets, 1)
        self.refine = None if refine is None else check_stage(refine)
        self.keep = whole("keep", keep, 1, subsets)
        self.skip = whole("skip", skip)
        if refine is None and keep > 1:
            raise ValueError(f"keep={keep} says how many answers to refine, so it needs a stage in refine")
        if stage.aims_at_null if isinstance(stage, Stage) else not takes_weights(stage.forward, are_given=True):
            raise ValueError(f"a subset is given by weights, which {type(stage).__name__} does not follow")

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if self.refine is not None and _keeps_to_states(self.stage) and not _keeps_to_states(self.refine):
            raise ValueError("refine would leave the surface's states; use a solver for that surface there, or none")
        search = Search(links, SUM_RATE, history, start)
        pool = for_likely_subsets(search, self.subsets, as_step(self.stage), skip=self.skip)
        return (pool if self.refine is None else pool.best(self.keep).after(as_step(self.refine))).winner


def _keeps_to_states(stage: nn.Module) -> bool:
    surface = (problem_of(stage) or PLAIN).surface
    return surface is not None and surface.state_count is not None


def for_likely_subsets(search: Search, subsets: int, *steps: Step, skip: int = 0) -> Pool:
    """The answers of the steps for so many of the likeliest subsets, after the first `skip`."""
    links = search.links
    served = likely_subsets(links, skip + subsets)[:, skip:]
    if not served.shape[1]:
        raise ValueError(f"skip={skip} leaves no subset of the {links.users} pairs")
    return under_weights(search, links.weights.unsqueeze(1) * served, *steps)
