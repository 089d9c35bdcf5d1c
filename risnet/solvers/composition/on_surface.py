"""Run a stage for a real surface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from risnet.objectives.least_power import MinPower
from risnet.objectives.rates import SUM_RATE
from risnet.problem import PLAIN, Problem
from risnet.solution import Solution
from risnet.solvers.composition.modules import check_stage, run
from risnet.solvers.core.stage import Composite, Stage, problem_of
from risnet.support.arrays import Array, as_tensor
from risnet.support.batching import choose
from risnet.support.checks import flag
from risnet.support.renamed import also_called_v
from risnet.surfaces.geometry import IDEAL
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.links import Links


class ForProblem(Composite):
    """Run `stage` on its own problem, if it has one, with a part of that `changed`."""

    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.stage = check_stage(stage)

    def changed(self, problem: Problem) -> Problem:
        """The problem to run on."""
        raise NotImplementedError

    @property
    def own_problem(self) -> Problem:  # type: ignore[override]
        return self.changed(problem_of(self.stage) or PLAIN)

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return run(self.stage, links, start, history)


class OnSurface(ForProblem):
    """Run `stage` on the controls of `surface`, and return what the elements then really reflect.

    The stage gets a channel in which groups, stuck elements and the mean of the states are accounted for. Its
    answer is rounded to the nearest states, with a straight-through gradient.

    Args:
        stage: any stage, or a module that stands in for one.
        surface: a `Surface`, or its settings.
        aware: the stage knows of states and amplitudes, as those of `risnet.solver` do. Otherwise it solves for
            lossless controls, and a downlink's precoder is fitted anew where that is better.
        reduce: false hands the stage the elements themselves; only `DiscreteSearch` can keep their groups.
    """

    def __init__(
        self, stage: nn.Module, surface: Surface | Mapping[str, Any], aware: bool = False, reduce: bool = True
    ) -> None:
        super().__init__(stage)
        self.surface = as_surface(surface) or Surface()
        self.surface.require_plain("OnSurface")
        self.aware, self.reduce = flag("aware", aware), flag("reduce", reduce)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"surface": self.surface.settings()}

    def extra_repr(self) -> str:
        return f"{self.surface}, aware={self.aware}"

    def changed(self, problem: Problem) -> Problem:
        return replace(problem, surface=self.surface, by_element=not self.reduce, csi_error=None)

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if self.aware:
            return run(self.stage, links, start, history)
        found = run(self.stage, replace(links, geometry=IDEAL.with_states(links.geometry.states)), start, history)
        setting, precoder = links.split(found.point)
        if precoder is None:
            return found
        assert links.controls is not None
        made = links.controls.rounded(setting)[0]
        own, fitted = links.point(made, precoder), links.point(made)
        is_better = SUM_RATE.score(links, fitted) > SUM_RATE.score(links, own)
        return found.at(links.point(setting, choose(is_better, links.split(fitted)[1], precoder)))


class LeastPowerUnder(ForProblem):
    """Keep the phases of `stage`, and give each user its `rates` at the least power. It is a baseline."""

    def __init__(self, stage: nn.Module, rates: Array) -> None:
        super().__init__(stage)
        self.rates = rates

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"rates": None if self.rates is None else as_tensor("rates", self.rates).tolist()}

    def changed(self, problem: Problem) -> Problem:
        return replace(problem, objective=MinPower(self.rates))


def problems_in(scheme: nn.Module) -> list[Problem]:
    """Those of a scheme and of all its parts, the outermost first."""
    return [problem for part in scheme.modules() if (problem := problem_of(part)) is not None]


def surface_of(scheme: nn.Module) -> Surface | None:
    """The surface that a scheme keeps to by itself, as a model does that was trained on one."""
    surfaces = [problem.surface for problem in problems_in(scheme)]
    surfaces += [getattr(part, "surface", None) for part in scheme.modules() if isinstance(part, Stage)]
    if surface := next((surface for surface in surfaces if isinstance(surface, Surface)), None):
        return surface
    while isinstance(scheme, Composite) or hasattr(scheme, "stage"):
        scheme = scheme.parts()[-1] if isinstance(scheme, Composite) else scheme.get_submodule("stage")
    bits = getattr(scheme, "bits", None)  # of a last stage that rounds
    return Surface(bits=bits) if isinstance(bits, int) else None
