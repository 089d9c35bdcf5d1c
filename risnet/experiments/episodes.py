"""A batch of episodes for reinforcement learning, in torch. `risnet.gym` gives them Gymnasium's interface."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from risnet.experiments.episode_channels import EpisodeChannels
from risnet.metrics import rates
from risnet.objectives.named import as_objective
from risnet.objectives.own import ObjectiveFunction
from risnet.pilots.radios.feedback import FEEDBACKS
from risnet.pilots.radios.frames import measure
from risnet.problem import Problem, sample_axes
from risnet.scenarios.distribution import Distribution
from risnet.solution import Solution
from risnet.solvers.downlink.best_precoder import with_precoder
from risnet.support.arrays import require, require_finite
from risnet.support.checks import number, one_of
from risnet.support.errors import warn
from risnet.support.phasors import phasor, squared
from risnet.support.randomness import as_generator
from risnet.surfaces.controls import Controls
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System

LARGEST_OBSERVATION = 1e4  # times the typical size; a larger one is clipped
STILL_STEPS = 100  # of an episode whose scenario has no times


class Episodes:
    """The arguments are those of `risnet.gym.SurfaceEnv`."""

    channel: System  # of every episode, at the present time

    def __init__(
        self,
        scenario: Distribution[Any] | System,
        surface: Surface | Mapping[str, Any] | None,
        objective: str | ObjectiveFunction,
        observe: str,
        precoder: str = "fresh",
        scale: Sequence[float] | None = None,
    ) -> None:
        self.source, self.surface = EpisodeChannels(scenario), as_surface(surface) or Surface()
        if not (kind := self.surface.geometry()).is_plain:
            raise ValueError(f"the environment cannot serve {kind.name}, since an action is one number an element")
        self.objective, self.observe = as_objective(objective), one_of("observe", observe, ("channel", *FEEDBACKS))
        if self.objective.sets_precoder:
            raise ValueError("the environment rewards a rate, so it cannot serve the least power")

        self._start(self.source.typical(), as_generator(0))
        self.objective.check_system(self.channel.links())
        self.is_stale = one_of("precoder", precoder, ("fresh", "stale")) == "stale"
        if self.is_stale and (self.axis is None or not self.channel.model.has_precoder):
            reason = "a channel without times" if self.axis is None else "pairs with one antenna, which have none"
            warn(f'precoder="stale" has no effect on {reason}')
        self.elements = self.channel.elements
        self.controls = Controls(self.surface, self.elements, self.channel.device, reduce=False)
        self.group, self.leaders = _groups(self.surface, self.elements)
        first = self._parts(self._first_pattern())
        self.scale = [float(x.mean() if observe == "power_db" else squared(x).mean().sqrt()) for x in first]
        if scale is not None:
            if not isinstance(scale, Sequence) or len(scale) != len(first):
                raise ValueError(f"scale must be that of an environment which observes the same, got {scale!r}")
            self.scale = [number("scale", size) for size in scale]
        self.observed = self._observation(first).shape[-1]
        self.time = -1  # until the first episodes begin

    @property
    def are_over(self) -> bool:
        """Whether the last step has been taken."""
        return self.time == self.steps

    @torch.no_grad()
    def begin(self, count: int, rng: torch.Generator, chosen: Any = None) -> tuple[Tensor, dict[str, Tensor]]:
        """Start new episodes. It returns what is observed of them under the action of all zeros, and their `info`."""
        channel, numbers = self.source.draw(count, rng, chosen)
        self._start(channel, rng)
        return self._observation(self._parts(self._first_pattern())), {} if numbers is None else {"sample": numbers}

    @torch.no_grad()
    def step(self, actions: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The observations, the rewards and the `info`, one interval later."""
        if self.time < 0 or self.are_over:
            raise RuntimeError("there is no episode under way; call reset")
        v, observed = self._reflected(self._checked(actions)), self.channel
        self._move_to(self.time + 1)
        channel, answer = self.channel, Solution(v)
        problem = Problem(self.objective, shared=sample_axes(channel))
        if channel.model.has_precoder:
            answer = with_precoder(answer, problem, observed if self.is_stale else channel)
        info = {"rates": problem.grouping(channel).mean(rates(channel, answer)).double()}
        return self._observation(self._parts(v)), problem.score(channel, answer), info

    def _start(self, whole: System, rng: torch.Generator) -> None:
        self.whole, self.rng = whole.detach(), rng
        self.axis = whole.named_axes.get("time")
        self.steps = STILL_STEPS if self.axis is None else max(1, whole.batch_shape[self.axis] - 1)
        self._move_to(0)

    def _move_to(self, time: int) -> None:
        self.time, self.channel = time, self._at(time)

    def _at(self, time: int) -> System:
        if self.axis is None:
            return self.whole
        return self.whole[(*[slice(None)] * self.axis, min(time, self.whole.batch_shape[self.axis] - 1))]

    def _checked(self, actions: Tensor) -> Tensor:
        """One action for each group. One for each element will do too, and a group then follows its first."""
        if actions.shape == (len(self.whole), self.elements):
            actions = actions[:, self.leaders]
        elif actions.shape != (len(self.whole), len(self.leaders)):
            each = f"{len(self.leaders)} {'elements' if len(self.leaders) == self.elements else 'groups'}"
            shapes = [len(self.whole), len(self.leaders)], list(actions.shape)
            wanted, given = (shape[len(self.whole) == 1 :] for shape in shapes)
            raise ValueError(f"an action has one number for each of {each}, so the shape must be {wanted}, got {given}")
        require_finite("the action", actions, 0)
        if states := self.surface.state_count:
            is_a_state = (actions >= 0) & (actions < states) & (actions == actions.long())
            require(is_a_state, f"an action must hold whole states from 0 to {states - 1}", 0)
        elif actions.abs().max() > 1 + 1e-6:
            warn("an action is outside -1 to 1. It is each element's phase over pi, so divide radians by pi")
        return actions

    def _first_pattern(self) -> Tensor:
        return self._reflected(torch.zeros(len(self.whole), len(self.leaders)))

    def _reflected(self, actions: Tensor) -> Tensor:
        """v, with the size 1 along the draws and subcarriers."""
        actions = actions[:, self.group]
        if self.surface.state_count:
            v = self.controls.reflected(actions.long()).to(self.whole.dtype)
        else:
            v = self.controls.geometry.coefficients(phasor(math.pi * actions.to(self.whole.dtype.to_real())))
            v[:, self.controls.stuck] = self.controls.stuck_values.to(v.dtype)
        return v.view(len(v), *[1] * len(self.channel.named_axes), -1)

    def _parts(self, v: Tensor) -> list[Tensor]:
        channel = self.channel
        if self.observe == "channel":
            paths = [channel.cascaded] if channel.tx is None else [channel.tx, channel.rx]
            return [part for part in (*paths, channel.direct) if part is not None]
        return [measure(channel, v.unsqueeze(-2), self.rng, feedback=self.observe)]

    def _observation(self, parts: list[Tensor]) -> Tensor:
        """A reading in dB is in tens of dB from the typical one."""
        scaled = [
            (x - size) / 10 if self.observe == "power_db" else x / max(size, 1e-30)
            for x, size in zip(parts, self.scale, strict=True)
        ]
        real = [(torch.view_as_real(x) if x.is_complex() else x).flatten(1) for x in scaled]
        return torch.cat(real, 1).float().clamp_(-LARGEST_OBSERVATION, LARGEST_OBSERVATION)


def _groups(surface: Surface, elements: int) -> tuple[Tensor, Tensor]:
    """Each element's place among the groups, in the order of their numbers; and each group's first element."""
    each = torch.arange(elements)
    numbers, group = (each if surface.groups is None else surface.groups).unique(return_inverse=True)
    return group, torch.full((len(numbers),), elements).scatter_reduce(0, group, each, "amin")
