"""Run a stage for a connected, two-sided or active surface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from risnet.metrics import max_isr_db
from risnet.solvers.modules import run
from risnet.solvers.solution import Solution, SurfaceSolution, null_verdict
from risnet.solvers.stage import Composite, Stage, without_autograd
from risnet.support import combinations
from risnet.support.combinations import check_combination
from risnet.surfaces.architecture import Architecture
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.amplified import AmplifiedLinks, through
from risnet.systems.links import Links


def links_through(surface: Surface, links: Links, start: Solution | None = None) -> Links:
    """Plain links as they are through an architecture, or a ValueError."""
    kind = surface.geometry()
    assert isinstance(kind, Architecture)
    check_combination(kind.name, combinations.ESTIMATE if isinstance(links.unknown_share(), Tensor) else None)
    surface.check_size(links.elements)
    return through(links, kind.fitted(links.paths, links.users, start))


class OnArchitecture(Composite):
    """Run `stage`, which must move its points through the links' geometry, and return all that the surface does."""

    native = False  # a point cannot carry its answer on to the next stage of a pipeline

    def __init__(self, stage: Stage, surface: Surface | Mapping[str, Any]) -> None:
        super().__init__()
        self.stage, self.surface = stage, as_surface(surface) or Surface()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"surface": self.surface.settings()}

    def extra_repr(self) -> str:
        return str(self.surface)

    def answer(self, links: Links, start: Solution | None, history: bool) -> Solution:
        if not self.stage.native:
            return self._answer(links, start, history)
        return without_autograd(lambda: self._answer(links, start, history))

    def _answer(self, links: Links, start: Solution | None, history: bool) -> Solution:
        inner, point = links_through(self.surface, links, start), None
        assert isinstance(inner.geometry, Architecture)
        if start is not None:
            setting = inner.geometry.setting_from(start)
            if isinstance(inner, AmplifiedLinks):
                setting = inner.with_slack(setting, start.precoder)
            point = inner.point(setting, start.precoder)
        found = run(self.stage, inner, point, history)
        setting, precoder = inner.split(found.point)
        parts: Any = inner.geometry.parts(setting)
        solution = SurfaceSolution(
            iterations=found.iterations, status=found.status, history=found.history, precoder=precoder, **parts
        )
        if self.aims_at_null:  # judged as it is returned, after all rounding
            isr_db = max_isr_db(links.channel(), solution[:, None] if links.shared else solution)
            solution = replace(solution, status=null_verdict(isr_db.amax(-1) if links.shared else isr_db, found.status))
        return solution

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        raise ValueError(f"a solver for {self.surface} cannot run inside another stage, unless that is a Pipeline")
