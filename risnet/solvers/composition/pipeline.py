"""Stages in sequence."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain

from torch import Tensor, nn

from risnet.metrics import Answer
from risnet.objectives.rates import NULLING
from risnet.problem import PLAIN, Problem
from risnet.solution import Solution, null_verdict
from risnet.solvers.composition.answers import ask, held
from risnet.solvers.composition.modules import check_stage, run
from risnet.solvers.core.search import follow
from risnet.solvers.core.stage import Composite, Stage, problem_of, works_on_links
from risnet.support.arrays import Array
from risnet.support.grouping import Grouping
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.system import System


class Pipeline(Composite):
    """Run stages in order, each from the answer of the one before.

    Iterations add up, histories are joined, and the status is the last stage's, rounding aside. A stage may also be any
    `nn.Module` that is called as `module(channel, v)` and returns a `Solution`, a tensor `[..., N]`, or for a downlink
    the tuple (v, precoder). The stages after one with a surface, shared axes or rates to meet are held to those too.

    >>> import risnet
    >>> paper = Pipeline(risnet.EigenInit(), risnet.AlternatingProjection())
    >>> channel = risnet.Scenario(users=3, elements=36).sample(4)
    >>> bool((risnet.max_isr_db(channel, paper(channel).v) < -60).all())
    True
    """

    def __init__(self, *stages: nn.Module) -> None:
        super().__init__()
        if not stages:
            raise ValueError("a Pipeline needs at least one stage")
        self.stages = nn.ModuleList(map(check_stage, stages))

    @property
    def own_problem(self) -> Problem | None:  # type: ignore[override]
        """That of the first stage, if it is the only one, or binds all the others."""
        first, *others = map(problem_of, self.stages)
        if first is None or not others:
            return first
        return first if first.limits_answers and all(_fits(other, first) for other in others) else None

    def forward(
        self,
        channel: System,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        return self._in_turn(Problem(weights=weights), channel, v, history, progress)

    def _in_turn(self, problem: Problem, channel: System, v: Answer | None, history: bool, progress: bool) -> Solution:
        """Stages keep to their own problems. The answers of modules are held to this one, the last of them fully."""
        plain = self if type(self) is Pipeline and self.works_on_links else Pipeline(*self.leaves())
        weights = problem.weights
        if plain.works_on_links and len(plain._runs()) == 1:  # then all stages share one chunk and its factorizations
            return Stage.forward(plain, channel, v, weights=weights, history=history, progress=progress)
        objective = PLAIN.objective if problem.objective.sets_precoder else problem.objective
        solution, left = None, len(plain.stages)
        for stages in plain._runs():
            binding = problem_of(stages[0]) or PLAIN
            for stage in stages:
                start, left = v if solution is None else solution, left - 1
                posed = (replace(problem, objective=objective, surface=None) if left else problem).within(binding)
                if not isinstance(stage, Stage):  # it sees the whole batch as it came, under the caller's autocast
                    answer = ask(stage, problem.within(binding), channel, start)
                    latest = held(answer, posed, channel, history)
                elif stage.own_problem is not None or not binding.limits_answers:
                    latest = stage(channel, start, weights=weights, history=history, progress=progress)
                elif works_on_links(stage):
                    latest = stage.solve_problem(binding.with_weights(weights), channel, start, history, progress)
                else:
                    latest = held(stage(channel, start, weights=weights, progress=progress), posed, channel, history)
                solution = follow(solution, latest, stage)
        assert solution is not None
        groups = Grouping(channel.batch_shape, solution.shared_axes(channel.batch_shape))
        return self._judged(solution, lambda: groups.from_settings(-NULLING.value(channel, solution, groups, None)))

    def leaves(self) -> list[nn.Module]:
        """The stages, with those of an inner pipeline of modules in its place."""
        inner = (x.leaves() if type(x) is Pipeline and not x.works_on_links else [x] for x in self.stages)
        return list(chain.from_iterable(inner))

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        solution, (first, *later) = None, self._runs()
        binding = problem_of(first[0])
        if binding is not None and not binding.is_posed_by(links) and binding.limits_answers:
            first, later = [], [first, *later]
        for stage in (*first, *(Pipeline(*stages) for stages in later)):
            solution = follow(solution, run(stage, links, start, history), stage)
            start = solution.point
        assert solution is not None
        return self._judged(solution, lambda: links.max_isr_db(solution.point))

    def _runs(self) -> list[list[nn.Module]]:
        """The stages, parted before each one that limits the answers in a new way."""
        runs: list[list[nn.Module]] = []
        for stage in self.stages:
            if not runs or not _fits(problem_of(stage), problem_of(runs[-1][0])):
                runs.append([])
            runs[-1].append(stage)
        return runs

    def _judged(self, solution: Solution, isr_db: Callable[[], Tensor]) -> Solution:
        """A null that a later stage has rounded away is no longer one."""
        if not self.aims_at_null or getattr(self.stages[-1], "aims_at_null", False) is not None:
            return solution
        return replace(solution, status=null_verdict(isr_db(), solution.status))


def _fits(later: Problem | None, first: Problem | None) -> bool:
    return later is None or not later.limits_answers or (first is not None and later.has_the_limits_of(first))
