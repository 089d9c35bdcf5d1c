"""Stages that simulate pilots, to compare and train on channels. Only `measure` touches the channel itself."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from risnet.pilots.control.controller import Controller
from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.estimation import estimate_and_judge
from risnet.pilots.estimators.choice import METHODS
from risnet.pilots.policies.policy import policy_in
from risnet.pilots.radios.feedback import FEEDBACKS
from risnet.pilots.radios.frames import measure, surface_for_pilots
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.solution import Solution
from risnet.solvers.composition.boundary import bind
from risnet.solvers.composition.modules import check_stage
from risnet.solvers.composition.on_surface import problems_in
from risnet.solvers.core.initializers import fixed_answer
from risnet.solvers.core.stage import Stage, point_of, works_on_links
from risnet.support import combinations
from risnet.support.checks import number, one_of, whole
from risnet.support.combinations import check_combination
from risnet.support.errors import warn
from risnet.support.limits import check_frames
from risnet.support.randomness import keyed
from risnet.support.renamed import also_called_v
from risnet.surfaces.surface import Surface
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.system import System


class Loop(Stage):
    """What the two loops share. Any v passed in is ignored."""

    features = Feature.ANY_SYSTEM
    divisible = False  # the errors of a whole chunk come from one random stream
    feedback = "gain"  # for a loop that was pickled without it

    def __init__(
        self,
        frames: int,
        shape: Sequence[int] | None,
        pilot_power: float | None,
        surface: Surface | Mapping[str, Any] | None,
        seed: int,
        feedback: str,
    ) -> None:
        super().__init__()
        self.feedback = one_of("feedback", feedback, FEEDBACKS)
        self.frames, self.shape, self.seed = whole("frames", frames, 1), shape, whole("seed", seed)
        check_frames(frames)
        self.pilot_power = None if pilot_power is None else number("pilot_power", pilot_power, 0)
        self.surface = surface_for_pilots(surface)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"surface": self.surface and self.surface.settings()}

    @property
    def works_on_links(self) -> bool:  # type: ignore[override]
        return all(map(works_on_links, self.children()))

    def check_system(self, links: Links) -> None:
        inner = {feature for problem in problems_in(self) for feature in problem.features}
        check_combination(
            combinations.PILOTS, links.model.name, *inner & {combinations.SHARED, combinations.LEAST_POWER}
        )

    def with_frames(self, frames: int) -> Self:
        """The same loop with another budget."""
        loop = copy.copy(self)
        loop.frames = frames
        return loop

    def read(self, channel: System, patterns: Tensor, rng: torch.Generator) -> Tensor:
        """The frames under the `patterns`, as this loop's radios report them."""
        return measure(channel, patterns, rng, self.pilot_power, self.feedback)

    def run(self, channel: System, weights: Tensor, rng: torch.Generator) -> Solution:
        """The answer for a flat batch."""
        raise NotImplementedError

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if not links.is_linear:  # a few frames fit any model, so the estimate's own verdict may miss this
            warn("the frames pass through the channel's mutual coupling, but the estimate from them leaves it out")
        signs = (links.desired().real > 0).flatten()[:62].tolist()  # so that other channels meet other errors
        found = self.run(links.channel(), links.weights, keyed(self.seed, sum(bit << i for i, bit in enumerate(signs))))
        answer = fixed_answer(links, point_of(found, links), history)
        return replace(found, v=answer.point, iterations=answer.iterations, history=answer.history, precoder=None)


class OpenLoop(Loop):
    """Measure some frames under random patterns, and run `stage` on the estimate.

    Args:
        stage: any stage. For a real surface it must keep to that surface itself.
        frames: how many.
        shape: as in `estimate_channel`, like the next three.
        pilot_power: in watts.
        method: of the estimate. The per-link ones get orthogonal patterns, which suit them far better.
        site: channels for the prior. The patterns are then those that `stage` finds for the first of them.
        surface: what makes the patterns.
        seed: of the patterns and the errors.
        feedback: what the radios report, as in `risnet.measure`.
    """

    def __init__(
        self,
        stage: nn.Module,
        frames: int,
        shape: Sequence[int] | None = None,
        pilot_power: float | None = None,
        method: str = "bilinear",
        site: System | None = None,
        surface: Surface | Mapping[str, Any] | None = None,
        seed: int = 0,
        feedback: str = "gain",
    ) -> None:
        super().__init__(frames, shape, pilot_power, surface, seed, feedback)
        self.stage, self.method, self.site = check_stage(stage), one_of("method", method, METHODS), site

    @property
    def aims_at_null(self) -> bool | None:  # type: ignore[override]
        return getattr(self.stage, "aims_at_null", False)

    def run(self, channel: System, weights: Tensor, rng: torch.Generator) -> Solution:
        check_frames(self.frames, channel.elements)
        problem = ControlProblem("sum_rate", None, self.surface, self.seed)
        setup = RadioSetup.of(channel)
        stage = bind(self.stage)
        if self.method == "bilinear":
            patterns = torch.stack([problem.random_pattern(number, setup)[0][0] for number in range(self.frames)])
        else:
            patterns = problem.orthogonal_patterns(self.frames, setup)
        if self.site is not None:
            aimed = stage(self.site.flatten()[: self.frames].to(channel.device, channel.dtype)).v
            patterns = torch.cat([aimed, patterns[len(aimed) :]])
        known = channel.power, channel.noise, self.shape, setup.direct, self.pilot_power, setup.downlink
        measured, how = self.read(channel, patterns, rng), (self.method, self.site, self.feedback, None)
        estimate, verdict, *_ = estimate_and_judge(patterns, measured, *known, *how, may_be_a_search=False)
        assert estimate.uncertainty is not None
        verdict.warn()
        scaled = estimate.with_uncertainty(problem.reflectance * estimate.uncertainty)
        return verdict.mark(stage(scaled, weights=weights))


class ClosedLoop(Loop):
    """Run a `Controller`, whose arguments these are. A policy that is in training draws its own budget."""

    def __init__(
        self,
        frames: int,
        shape: Sequence[int] | None = None,
        pilot_power: float | None = None,
        objective: str = "sum_rate",
        model: nn.Module | None = None,
        surface: Surface | Mapping[str, Any] | None = None,
        seed: int = 0,
        feedback: str = "gain",
    ) -> None:
        super().__init__(frames, shape, pilot_power, surface, seed, feedback)
        self.objective = one_of("objective", objective, ("sum_rate", "min_rate"))
        self.model = None if model is None else check_stage(model)

    def controller(self, channel: System, frames: int, weights: Tensor | None = None, drift: float = 0.0) -> Controller:
        """One that knows the channel's sizes and levels, and nothing else of it."""
        setup = RadioSetup.of(channel)
        system = channel.power, channel.noise, setup.senders if setup.downlink else None, setup.direct, self.pilot_power
        problem = self.objective, weights if self.objective == "sum_rate" else None, self.surface
        return Controller(
            channel.users,
            channel.elements,
            frames,
            self.shape,
            *system,
            drift,
            *problem,
            self.model,
            self.seed,
            self.feedback,
        )

    def run(self, channel: System, weights: Tensor, rng: torch.Generator) -> Solution:
        frames, policy = self.frames, policy_in(self.model)
        if policy is not None and policy.training and torch.is_grad_enabled():
            frames = policy.draw_budget(rng)
        controller = self.controller(channel, frames, weights)
        for _ in range(frames):
            controller.observe(self.read(channel, controller.pattern().unsqueeze(-2), rng)[:, 0])
        return controller.solution()
