"""A batch of episodes for reinforcement learning, in torch. `risnet.gym` gives them Gymnasium's interface."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from risnet.objectives.named import as_objective
from risnet.objectives.own import ObjectiveFunction
from risnet.pilots.radios.feedback import FEEDBACKS
from risnet.pilots.radios.frames import measure
from risnet.problem import Problem
from risnet.scenarios.distribution import Distribution
from risnet.solution import Solution
from risnet.solvers.downlink.best_precoder import with_precoder
from risnet.support.arrays import require, require_finite
from risnet.support.checks import one_of
from risnet.support.errors import warn
from risnet.support.phasors import phasor, squared
from risnet.support.randomness import as_generator
from risnet.surfaces.controls import Controls
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System

LARGEST_OBSERVATION = 1e4  # times the typical size; a larger one is clipped
STILL_STEPS = 100  # of an episode whose scenario has no times
TYPICAL_SAMPLES = 8  # from which the typical sizes are taken, once


class Episodes:
    """The arguments are those of `risnet.gym.SurfaceEnv`."""

    channel: System  # of every episode, at the present time

    def __init__(
        self,
        scenario: Distribution[Any],
        surface: Surface | Mapping[str, Any] | None,
        objective: str | ObjectiveFunction,
        observe: str,
    ) -> None:
        if not isinstance(scenario, Distribution):
            raise TypeError(f"scenario must be a risnet.Scenario or DownlinkScenario, got {type(scenario).__name__}")
        self.scenario, self.surface = scenario, as_surface(surface) or Surface()
        if not (kind := self.surface.geometry()).is_plain:
            raise ValueError(f"the environment cannot serve {kind.name}, since an action is one number an element")
        self.objective, self.observe = as_objective(objective), one_of("observe", observe, ("channel", *FEEDBACKS))
        if self.objective.sets_precoder:
            raise ValueError("the environment rewards a rate, so it cannot serve the least power")

        self._draw(TYPICAL_SAMPLES, as_generator(0))
        self.objective.check_system(self.channel.links())
        self.elements = self.channel.elements
        self.controls = Controls(self.surface, self.elements, self.channel.device, reduce=False)
        self.leaders = _first_of_each_group(self.surface, self.elements)
        first = self._parts(self._first_pattern())
        self.sizes = [squared(part).mean().sqrt() for part in first] if observe != "power_db" else [first[0].mean()]
        self.observed = self._observation(first).shape[-1]
        self.time = -1  # until the first episodes begin

    @property
    def are_over(self) -> bool:
        """Whether the last step has been taken."""
        return self.time == self.steps

    def begin(self, count: int, rng: torch.Generator) -> Tensor:
        """Draw new episodes, and return what is observed of them under the action of all zeros."""
        self._draw(count, rng)
        return self._observation(self._parts(self._first_pattern()))

    @torch.no_grad()
    def step(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The observations and the rewards, one interval later."""
        if self.time < 0 or self.are_over:
            raise RuntimeError("there is no episode under way; call reset")
        v = self._reflected(self._checked(actions))
        self._move_to(self.time + 1)
        channel, answer = self.channel, Solution(v)
        problem = Problem(self.objective, shared=tuple(channel.named_axes.values()))
        if channel.model.has_precoder:
            answer = with_precoder(answer, problem, channel)
        return self._observation(self._parts(v)), problem.score(channel, answer)

    @torch.no_grad()
    def _draw(self, count: int, rng: torch.Generator) -> None:
        self.whole, self.rng = self.scenario.sample(count, rng), rng
        self.axis = self.whole.named_axes.get("time")
        self.steps = STILL_STEPS if self.axis is None else max(1, self.whole.batch_shape[self.axis] - 1)
        self._move_to(0)

    def _move_to(self, time: int) -> None:
        self.time, self.channel = time, self._at(time)

    def _at(self, time: int) -> System:
        if self.axis is None:
            return self.whole
        return self.whole[(*[slice(None)] * self.axis, min(time, self.whole.batch_shape[self.axis] - 1))]

    def _checked(self, actions: Tensor) -> Tensor:
        if actions.shape != (len(self.whole), self.elements):
            raise ValueError(
                f"an action has one number for each of {self.elements} elements, got {list(actions.shape)}"
            )
        require_finite("the action", actions, 0)
        if states := self.surface.state_count:
            is_a_state = (actions >= 0) & (actions < states) & (actions == actions.long())
            require(is_a_state, f"an action must hold whole states from 0 to {states - 1}", 0)
        elif actions.abs().max() > 1 + 1e-6:
            warn("an action is outside -1 to 1. It is each element's phase over pi, so divide radians by pi")
        return actions

    def _first_pattern(self) -> Tensor:
        return self._reflected(torch.zeros(len(self.whole), self.elements))

    def _reflected(self, actions: Tensor) -> Tensor:
        """v, with the size 1 along the draws and subcarriers."""
        actions = actions[:, self.leaders]
        if self.surface.state_count:
            v = self.controls.reflected(actions.long()).to(self.whole.dtype)
        else:
            v = self.controls.geometry.coefficients(phasor(math.pi * actions.float()))
            v[:, self.controls.stuck] = self.controls.stuck_values.to(v.dtype)
        return v.view(len(v), *[1] * len(self.channel.named_axes), -1)

    def _parts(self, v: Tensor) -> list[Tensor]:
        channel = self.channel
        if self.observe == "channel":
            return [part for part in (channel.tx, channel.rx, channel.direct) if part is not None]
        return [measure(channel, v.unsqueeze(-2), self.rng, feedback=self.observe)]

    def _observation(self, parts: list[Tensor]) -> Tensor:
        """A reading in dB is in tens of dB from the typical one."""
        scaled = [
            (x - size) / 10 if self.observe == "power_db" else x / size.clamp_min(1e-30)
            for x, size in zip(parts, self.sizes, strict=True)
        ]
        real = [(torch.view_as_real(x) if x.is_complex() else x).flatten(1) for x in scaled]
        return torch.cat(real, 1).float().clamp_(-LARGEST_OBSERVATION, LARGEST_OBSERVATION)


def _first_of_each_group(surface: Surface, elements: int) -> Tensor | slice:
    """For each element, the one whose action it follows."""
    if surface.groups is None:
        return slice(None)
    _, group = surface.groups.unique(return_inverse=True)
    return torch.full((elements,), elements).scatter_reduce(0, group, torch.arange(elements), "amin")[group]
