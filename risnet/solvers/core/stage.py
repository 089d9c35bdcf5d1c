"""The interface of every solver. It checks a user's channel, and takes it to links and back, chunk by chunk."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from risnet.metrics import Answer
from risnet.problem import PLAIN, Problem, Rows
from risnet.solution import History, Solution, at_power, count_uncertainty
from risnet.solvers.core.call import this_call
from risnet.solvers.core.chunks import chunk_size, in_chunks
from risnet.solvers.core.starts import flat_start
from risnet.support.arrays import Array
from risnet.support.batching import map_tensors
from risnet.support.blocks import is_readable
from risnet.support.checks import flag
from risnet.support.derivatives import refuse_tangents
from risnet.support.modes import numerics, traced
from risnet.support.threads import callers_threads
from risnet.surfaces.kinds import geometry_of
from risnet.systems.downlink import DOWNLINK
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.model import PAIRS, SystemModel
from risnet.systems.system import System, check_channel

ANY_SYSTEM: tuple[SystemModel, ...] = ()  # for a stage's `systems`


class Stage(nn.Module):
    """A solver: it takes a channel, and perhaps an initial point, to a `Solution`. Subclasses supply `solve`."""

    works_on_links = True  # whether it works on `Links` alone, and so may run in inference mode
    divisible = True  # False if a sample's answer depends on the others in its batch
    features = Feature.PAIRS  # what it serves
    own_problem: Problem | None = None  # if it is for more than ideal elements and a setting for each channel
    unit_modulus = True  # whether its initial point is first scaled to unit modulus
    chooses_precoder = True  # False if it only fills one in, which a comparison replaces by the best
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
        problem = (self.own_problem or PLAIN).with_weights(weights)
        solution = self.solve_problem(problem, channel, v, flag("history", history), flag("progress", progress))
        if not self.chooses_precoder:
            this_call().filled.append((solution.precoder, False))
        return solution

    def solve_problem(
        self, problem: Problem, channel: System, v: Answer | None, history: bool = False, progress: bool = False
    ) -> Solution:
        """`forward`, for any problem."""
        check_channel(channel)
        rows = problem.rows(channel)
        flat, groups = rows.channel, rows.groups
        if not traced() and not len(flat):  # a blank channel's answer has all the right fields
            blank = map_tensors(_one_blank_row, replace(rows, channel=cast(Any, None)))
            found = self._answer_for(
                problem, replace(blank, channel=flat._map(_one_blank_row)), None, history, slice(None)
            )
            return found[:0].from_rows(groups)
        start = None if v is None else flat_start(channel, v, groups)
        solve = partial(self._answer_for, problem, rows, start, history)
        with numerics(channel.device):
            if traced():
                return solve(slice(None)).from_rows(groups)
            size = chunk_size(flat.streams, flat.elements, flat.dtype, flat.device, flat.senders, groups.channels)
            work = partial(
                in_chunks, solve, len(flat), size, progress, flat.device.type == "cpu" and is_divisible(self)
            )
            inputs = [rows.weights, *vars(channel).values(), *(() if start is None else vars(start).values())]
            refuse_tangents(type(self).__name__, chain(inputs, self.parameters()))
            with callers_threads() if size == 1 else nullcontext():  # one sample fills a chunk
                solution = self._with_least_autograd(work, inputs)
        return solution.from_rows(groups)

    def _answer_for(self, problem: Problem, rows: Rows, start: Solution | None, history: bool, part: slice) -> Solution:
        links = rows.links(part)
        solution = self.answer(problem, links, start if start is None or rows.is_whole(part) else start[part], history)
        if self.aims_at_null:
            solution = replace(solution, status=count_uncertainty(links, solution))
        solution = problem.objective.finished(solution, links)
        return solution if solution.precoder is None else at_power(solution, links.model, rows.channel.power[part])

    def answer(self, problem: Problem, links: Links, start: Solution | None, history: bool) -> Solution:
        """`solve`, from a flat start to a flat answer. Both have their precoder apart from v, at norm 1."""
        before = problem.expected(links)
        links = problem.on_surface(before, start)
        if start is not None and links.controls is None and not (self.unit_modulus or geometry_of(start).is_plain):
            raise ValueError(f"{type(self).__name__} cannot go on from the answer of {geometry_of(start).name}")
        point = None if start is None else problem.point(links, start, self.unit_modulus)
        self.check_system(links)
        is_rescored = history and links is not before and links.geometry.is_plain
        with History.keeping_paths() if is_rescored else nullcontext():
            found = self.solve(links, point, history)
        return problem.solution(found, links, before, self.aims_at_null)

    def check_system(self, links: Links) -> None:
        """Refuse a system for which this stage makes no sense."""
        served = _served_by(self, links.model)
        for need, words in links.needs.items():
            if need in served:
                continue
            if need not in Feature.ANY_SYSTEM:
                raise ValueError(f"{type(self).__name__} cannot serve {words}; risnet.solver can")
            usual = [model for model in (PAIRS, DOWNLINK) if model.feature in served]
            if not (systems := " and ".join(model.name for model in _systems_of(self) or usual)):
                raise ValueError(f"{type(self).__name__} cannot serve {words}; its features lack {need}")
            has_pairs = links.model.has_precoder and Feature.PAIRS in served
            hint = "; link.with_precoder(precoder) makes pairs of it" if has_pairs else ""
            raise ValueError(f"{type(self).__name__} serves {systems} only, but got {words}{hint}")

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        """Solve one non-empty chunk, whose `links` have one batch axis. `start` and the answer are points of those."""
        raise NotImplementedError

    def _with_least_autograd(self, work: Callable[[], Solution], inputs: list[Tensor | None]) -> Solution:
        if not works_on_links(self):
            return work()
        tensors = chain((x for x in inputs if isinstance(x, Tensor)), self.parameters())
        return work() if torch.is_grad_enabled() and any(x.requires_grad for x in tensors) else without_autograd(work)


class Composite(Stage):
    """A stage whose children are stages, or any modules that stand in for them."""

    features = Feature.ALL

    def parts(self) -> list[nn.Module]:
        """The children, in order."""
        return list(chain.from_iterable(c if isinstance(c, nn.ModuleList) else [c] for c in self.children()))

    @property
    def works_on_links(self) -> bool:  # type: ignore[override]
        return all(map(works_on_links, self.parts()))

    @property
    def unit_modulus(self) -> bool:  # type: ignore[override]
        return getattr(self.parts()[0], "unit_modulus", True)

    @property
    def chooses_precoder(self) -> bool:  # type: ignore[override]
        return not self.parts() or any(getattr(part, "chooses_precoder", True) for part in self.parts())

    @property
    def aims_at_null(self) -> bool | None:  # type: ignore[override]
        aims = (getattr(part, "aims_at_null", False) for part in reversed(self.parts()))
        return next((aim for aim in aims if aim is not None), None)


class Wrapper(Composite):
    """A stage around one other `stage`, whose problem is its own."""

    stage: nn.Module

    @property
    def own_problem(self) -> Problem | None:  # type: ignore[override]
        return problem_of(self.stage)


def works_on_links(module: nn.Module) -> bool:
    """A user's stage may also say so by the older name."""
    return isinstance(module, Stage) and getattr(module, "native", module.works_on_links)


def _systems_of(stage: Stage) -> list[SystemModel] | None:
    """The `systems` that a user's stage may list, as models or as classes such as `Channel`."""
    return [getattr(x, "model", x) for x in stage.systems] if hasattr(stage, "systems") else None  # type: ignore[union-attr]


def _served_by(stage: Stage, model: SystemModel) -> Feature:
    """Its `features`. A user's stage may overrule them with `systems`, `any_surface` and `universal`."""
    served = stage.features
    if (systems := _systems_of(stage)) is not None:
        served = served | model.feature if model in systems or not systems else served & ~Feature.ANY_SYSTEM
    for name, features in (("universal", Feature.SHARED | Feature.RATES_ONLY), ("any_surface", Feature.OTHER_SURFACE)):
        if hasattr(stage, name):
            served = served | features if getattr(stage, name) else served & ~features
    return served | Feature.OTHER_SURFACE if getattr(stage, "universal", False) else served


def is_divisible(scheme: nn.Module) -> bool:
    """Whether its answers are the same however a batch is cut, also in threads. That is known of our own parts only."""
    own = ("risnet.", "torch.nn.")
    return all(getattr(part, "divisible", True) and type(part).__module__.startswith(own) for part in scheme.modules())


def problem_of(module: nn.Module) -> Problem | None:
    """The `own_problem` of a stage. Any other module has none."""
    return module.own_problem if isinstance(module, Stage) else None


def _one_blank_row(part: Tensor) -> Tensor:
    return part.new_full((1, *part.shape[1:]), not part.is_complex())


def without_autograd(work: Callable[[], Solution]) -> Solution:
    """Work in inference mode, where operations cost less, yet return tensors that are fit for later autograd."""
    if torch.is_inference_mode_enabled():
        return work()
    with torch.inference_mode() if is_readable() or traced() else torch.no_grad():
        solution = work()
    return map_tensors(Tensor.clone, solution)


def point_of(solution: Solution, links: Links) -> Tensor:
    """A solution in the caller's units as a point."""
    if solution.precoder is None:
        return links.point(solution.v)
    return links.point(solution.v, links.model.from_caller(solution.precoder, links.channel().power))
