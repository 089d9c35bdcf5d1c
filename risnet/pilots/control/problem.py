"""What a loop is to achieve, and with which elements."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from risnet.metrics import min_rate, sum_rate
from risnet.objectives.named import as_objective
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.problem import PLAIN
from risnet.recipes.discrete import search_of_one_channel
from risnet.solution import Solution, SurfaceSolution, at_power
from risnet.solve import solver
from risnet.solvers.ascent.rate_ascents import short_steps
from risnet.solvers.composition.on_surface import OnSurface
from risnet.solvers.core.stage import Stage
from risnet.support.batching import choose
from risnet.support.phasors import phasor, project, squared
from risnet.support.randomness import keyed
from risnet.surfaces.controls import Controls, reduces_exactly
from risnet.surfaces.surface import Surface
from risnet.systems.model import SystemModel, normalized
from risnet.systems.system import System

HEADINGS = 24


class ControlProblem:
    """Makes patterns and answers for a flat batch. `weights` is `[B, K]`, and `seed` that of the random patterns."""

    def __init__(self, objective: str, weights: Tensor | None, surface: Surface | None, seed: int) -> None:
        self.objective, self.weights, self.surface, self.seed = objective, weights, surface, seed
        self.reflectance = 1.0 if surface is None else surface.reflectance  # an estimate's errors leak by as much

    def realize(self, point: Tensor) -> tuple[Tensor, Tensor | None]:
        """The nearest pattern that the surface makes, and its states. `point` is in phasors, one for each element."""
        if self.surface is None:
            return point, None
        controls = _controls(self.surface, point.shape[-1], point.device)
        if controls.unchanged:
            return controls.realize(point)
        aimed = controls.centre.to(point.dtype) + controls.radius.to(point.dtype).abs() * point
        return controls.realize(controls.setting(aimed))

    def as_measured(self, v: Tensor) -> Solution:
        """The answer that is the pattern v, which the elements have reflected."""
        if self.surface is None:
            return self.as_solution(v, None)
        controls = _controls(self.surface, v.shape[-1], v.device)
        return self.as_solution(*controls.realize(controls.setting(v)))

    def as_solution(self, v: Tensor, states: Tensor | None) -> Solution:
        """The answer that is just this pattern."""
        plain, kind = Solution.of(v), Solution if self.surface is None else SurfaceSolution
        return kind(v, plain.iterations, plain.status, state=states)

    def nearest_phasors(self, wanted: Tensor) -> Tensor:
        """The direction from its centre in which each element can go that is nearest to the `wanted` one."""
        if self.surface is None:
            return project(wanted)
        controls = _controls(self.surface, wanted.shape[-1], wanted.device)
        reflected = self.realize(project(wanted))[0]
        return reflected if controls.unchanged else project(reflected - controls.centre.to(wanted.dtype))

    def best_heading(self, links: Tensor, direct: Tensor) -> Tensor:
        """`[B, 1]`: the phase of one link's gain under its best pattern. Each element is aimed at that phase."""
        if self.surface is None:
            return project(direct).unsqueeze(-1)
        headings = (
            phasor(torch.arange(HEADINGS, device=links.device) * (2 * math.pi / HEADINGS)).to(links).view(-1, 1, 1)
        )
        gains = (self.realize(project(links.conj() * headings))[0] * links).sum(-1) + direct
        return project(gains.take_along_dim(squared(gains).argmax(0, keepdim=True), 0)).T

    def random_pattern(self, number: int, setup: RadioSetup) -> tuple[Tensor, Tensor | None]:
        """The same for every sample."""
        turns = torch.rand(setup.elements, generator=keyed(self.seed, number), dtype=torch.float64, device="cpu")
        return self.realize(
            phasor(2 * math.pi * turns).to(setup.noise.device, setup.dtype).expand(len(setup.noise), -1)
        )

    def random_order(self, number: int, setup: RadioSetup) -> Tensor:
        """`[N]`: each element's rank in a random order, in which a group's elements share that of their first."""
        ranks = torch.randperm(setup.elements, generator=keyed(self.seed, number, 1), device="cpu").to(
            setup.noise.device
        )
        if self.surface is None or self.surface.groups is None:
            return ranks
        controls = _controls(self.surface, setup.elements, ranks.device)
        return (ranks[: controls.count].argsort() * (setup.elements / controls.count))[controls.control]

    def orthogonal_patterns(self, frames: int, setup: RadioSetup) -> Tensor:
        """`[F, N]`: rows of a Fourier matrix in a random order, less the constant column of the direct links."""
        size, rng = max(frames, setup.elements + bool(setup.direct)), keyed(self.seed)
        rows = torch.randperm(size, generator=rng, device="cpu")[:frames].double()
        columns = 1 + torch.randperm(setup.elements, generator=rng, device="cpu")
        return self.realize(phasor(rows.outer(columns) * (2 * math.pi / size)).to(setup.noise.device, setup.dtype))[0]

    def solve(self, estimate: System, effort: str) -> Solution:
        """As the maximizers do."""
        return solver(self.objective, effort, surface=self.surface)(estimate, weights=self.weights)

    def step(self, estimate: System, start: Solution, steps: int, where: Tensor) -> Solution:
        """Short steps for the samples in `where`. This runs every frame, so it goes past `Stage.forward`."""
        links = estimate.links(self.weights)
        stage = _stage_of_a_frame(links.model, self.objective, self.surface, steps, links.direct.shape[1:] == (1, 1))
        first = Solution(start.v, precoder=None if start.precoder is None else normalized(start.precoder))
        moved = at_power(
            stage.answer(stage.own_problem or PLAIN, links, first, history=False), links.model, estimate.power
        )
        return moved if where.all() else choose(where, moved, start)

    def value(self, estimate: System, answer: Solution) -> Tensor:
        """`[B]`: the objective."""
        return min_rate(estimate, answer) if self.objective == "min_rate" else sum_rate(estimate, answer, self.weights)


@lru_cache(maxsize=32)
def _stage_of_a_frame(
    model: SystemModel, objective: str, surface: Surface | None, steps: int, is_one_link: bool
) -> Stage:
    """The estimate is good only near the last pattern, so the steps are strongly damped."""
    if surface is not None and surface.state_count and is_one_link:
        return solver(objective, "fast", surface=surface)  # which is exact, and as quick as a step
    if surface is not None and surface.state_count:
        stage = search_of_one_channel(model, as_objective(objective), patience=steps)
    else:
        stage = short_steps(objective, steps, damping=8.0, corrections=0)
    return stage if surface is None else OnSurface(stage, surface, aware=True, reduce=reduces_exactly(surface))


@lru_cache(maxsize=32)
def _controls(surface: Surface, elements: int, device: torch.device) -> Controls:
    with torch.inference_mode(False):
        return Controls(surface, elements, device, reduces_exactly(surface))
