"""Run a stage for a real surface."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from risnet.solvers.downlink.precoders import NoSurface
from risnet.solvers.modules import check_stage, run, run_converted
from risnet.solvers.objectives import score
from risnet.solvers.on_architecture import OnArchitecture
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.solution import History, Solution, SurfaceSolution, null_verdict
from risnet.solvers.stage import Composite
from risnet.support.batching import choose
from risnet.support.checks import flag
from risnet.support.phasors import project
from risnet.surfaces.controls import Controls
from risnet.surfaces.geometry import IDEAL
from risnet.surfaces.states import enclosing_circle
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.links import Links


class OnSurface(Composite):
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

    unit_modulus = False

    def __init__(
        self, stage: nn.Module, surface: Surface | Mapping[str, Any], aware: bool = False, reduce: bool = True
    ) -> None:
        super().__init__()
        self.stage, self.surface = check_stage(stage), as_surface(surface) or Surface()
        self.surface.require_plain("OnSurface")
        self.aware, self.reduce = flag("aware", aware), flag("reduce", reduce)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"surface": self.surface.settings()}

    def extra_repr(self) -> str:
        return f"{self.surface}, aware={self.aware}"

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        controls = Controls(self.surface, links.elements, links.direct.device, self.reduce)
        inner = links if controls.unchanged else links.channel().reduced_to(controls).links(links.weights)
        inner = inner.on(controls.geometry if self.aware else IDEAL.with_states(controls.geometry.states))
        if start is not None:
            v, precoder = links.split(start)
            start = inner.point(controls.setting(v), precoder)

        def realize(point: Tensor) -> tuple[Tensor, Tensor | None]:
            setting, precoder = inner.split(point)
            coefficients, state = controls.realize(setting)
            real = links.point(coefficients, precoder)
            if precoder is None or self.aware:
                return real, state
            fitted = links.point(coefficients)
            return choose(score("sum_rate", links, fitted) > score("sum_rate", links, real), fitted, real), state

        with History.keeping_paths(history):
            found = run(self.stage, inner, start, history)
        point, state = realize(found.point)
        status = found.status
        if self.aims_at_null:
            status = null_verdict(links.double().max_isr_db(point.detach().to(torch.complex128)), status)
        record = found.rescored(links, lambda point: realize(point)[0]).history
        return SurfaceSolution(point, found.iterations, status, record, state=state)


def held_to(scheme: Pipeline, surface: Surface | None) -> Pipeline:
    """The scheme on `surface`, in place of any that it was trained on. One that uses no surface stays as it is."""
    if surface is None or any(isinstance(part, NoSurface) for part in scheme.stages):
        return scheme
    surface.require_plain(f"a scheme with {type(scheme.stages[-1]).__name__}")
    bare = (part.stage if isinstance(part, OnSurface) and not part.aware else part for part in scheme.stages)
    return Pipeline(OnSurface(Pipeline(*bare), surface))


def surface_of(scheme: nn.Module) -> Surface | None:
    """The surface that a scheme keeps to by itself, as a model does that was trained on one."""
    for part in scheme.modules():
        if isinstance(part, OnSurface | OnArchitecture):
            return part.surface
    while isinstance(scheme, Composite) or hasattr(scheme, "stage"):
        scheme = scheme.parts()[-1] if isinstance(scheme, Composite) else scheme.get_submodule("stage")
    bits = getattr(scheme, "bits", None)  # of a last stage that rounds
    return Surface(bits=bits) if isinstance(bits, int) else None


class OnCircle(Composite):
    """Run `stage`, which needs lossless elements, on the circle nearest to the curve of lossy ones.

    The amplitude model's curve is almost a circle, off centre. That is a change of the channel.
    """

    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.stage = stage

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        geometry = links.geometry
        if geometry.is_ideal:
            return run(self.stage, links, start, history)
        outline = geometry.outline(links.direct.device)
        centre, radius = (x.to(links.direct.dtype).expand(links.elements) for x in enclosing_circle(outline))
        circle = links.channel().through(centre, radius).links(links.weights)

        def converted(point: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
            setting, precoder = links.split(point)
            return links.point(project(change(setting)), precoder)

        start = None if start is None else converted(start, lambda x: geometry.coefficients(x) - centre)
        back = partial(converted, change=lambda x: centre + radius * x)
        return run_converted(self.stage, circle, start, history, links, back)
