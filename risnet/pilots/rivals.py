"""The ways in which labs set a surface from readings alone, with no model of the channel."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from risnet.objectives.named import OBJECTIVES, RATES
from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.loops import Loop
from risnet.pilots.radios.feedback import as_gains
from risnet.solution import Solution, SurfaceSolution
from risnet.support.checks import one_of
from risnet.support.limits import check_frames
from risnet.support.phasors import phasor, squared
from risnet.support.randomness import keyed, uniform
from risnet.surfaces.controls import Controls
from risnet.surfaces.layout import array_shape, checked_shape
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System


class Rival(Loop):
    """What the four rivals share. Each scores a frame by the rate that its powers show, or one link by its power.

    Args:
        frames: the budget.
        shape: (elements a row, rows). Only `BeamSweep` uses it, and by default takes the layout nearest to a square.
        pilot_power: in watts.
        objective: "sum_rate" or "min_rate".
        surface: the real elements. Where they have any phase, all but `BeamSweep` try four of them.
        seed: of the patterns and the errors.
        feedback: what the radios report, as in `risnet.measure`.
    """

    def __init__(
        self,
        frames: int,
        shape: Sequence[int] | None = None,
        pilot_power: float | None = None,
        objective: str = "sum_rate",
        surface: Surface | Mapping[str, Any] | None = None,
        seed: int = 0,
        feedback: str = "power",
    ) -> None:
        super().__init__(frames, shape, pilot_power, surface, seed, feedback)
        self.objective = one_of("objective", objective, RATES)

    def run(self, channel: System, weights: Tensor, rng: torch.Generator) -> Solution:
        check_frames(self.frames, channel.elements)
        finite = self.surface is not None and self.surface.state_count is not None
        surface = self.surface if finite else as_surface(self.surface, bits=2)
        assert surface is not None
        controls = Controls(surface, channel.elements, channel.device, reduce=False)

        def scores(patterns: Tensor) -> Tensor:
            gains = as_gains(self.read(channel, patterns.to(channel.dtype), rng), self.feedback)
            send, hear = (x.unsqueeze(1) for x in channel.amplitudes())
            if channel.users == 1:
                return squared(gains.flatten(1) * hear.flatten(1))
            return OBJECTIVES[self.objective].of_gains(gains * hear * send.mT, weights.unsqueeze(1))

        v, state = self.search(controls, scores, len(channel))
        found = Solution.of(v.to(channel.dtype))
        return SurfaceSolution(found.v, found.iterations, found.status, state=state if finite else None)

    def search(self, controls: Controls, scores: Callable[[Tensor], Tensor], samples: int) -> tuple[Tensor, Any]:
        """The answer and its states. `scores` measures patterns, `[F, N]` or `[B, F, N]`, and gives `[B, F]`."""
        raise NotImplementedError

    def _random_states(self, controls: Controls, count: int) -> Tensor:
        """`[count, N]`."""
        draws = uniform((count, controls.count), keyed(self.seed)).to(controls.control.device)
        return (draws * _state_count(controls)).long()[:, controls.control]


def _state_count(controls: Controls) -> int:
    assert controls.geometry.states is not None
    return controls.geometry.states.count


class BestRandomPattern(Rival):
    """Try random patterns, and keep the one with the best reading."""

    def search(self, controls: Controls, scores: Callable[[Tensor], Tensor], samples: int) -> tuple[Tensor, Any]:
        tried = self._random_states(controls, self.frames)
        best = tried[scores(controls.reflected(tried)).argmax(-1)]
        return controls.reflected(best), best


class GreedyFlips(Rival):
    """Change one control at a time, and keep the change if the reading is better than the last one that was kept."""

    def search(self, controls: Controls, scores: Callable[[Tensor], Tensor], samples: int) -> tuple[Tensor, Any]:
        best, count = self._random_states(controls, 1).expand(samples, -1), _state_count(controls)
        record = scores(controls.reflected(best).unsqueeze(1))
        for frame in range(self.frames - 1):
            rounds, control = divmod(frame, controls.count)
            step = 1 + (count // 2 - 1 + rounds) % max(count - 1, 1)  # the opposite phase first
            trial = torch.where(controls.control == control, (best + step) % count, best)
            score = scores(controls.reflected(trial).unsqueeze(1))
            best, record = torch.where(score > record, trial, best), torch.maximum(score, record)
        return controls.reflected(best), best


class ConditionalSampleMeans(Rival):
    """Try random patterns. Each element then takes the state under which the readings were best on average.

    That needs a direct link as a phase reference. Without one, a pattern and its negative read alike.
    """

    def search(self, controls: Controls, scores: Callable[[Tensor], Tensor], samples: int) -> tuple[Tensor, Any]:
        tried = self._random_states(controls, self.frames)
        readings = scores(controls.reflected(tried))
        chosen = nn.functional.one_hot(tried, _state_count(controls)).to(readings)
        means = (readings @ chosen.flatten(1)).unflatten(1, chosen.shape[1:]) / chosen.sum(0)
        best = means.nan_to_num(-math.inf).argmax(-1)
        return controls.reflected(best), best


class BeamSweep(Rival):
    """Try beams on an even grid of directions, and keep the one with the best reading."""

    def search(self, controls: Controls, scores: Callable[[Tensor], Tensor], samples: int) -> tuple[Tensor, Any]:
        elements, device = len(controls.control), controls.control.device
        across, down = checked_shape(self.shape, elements) or array_shape(elements)
        two_states = (
            self.surface is not None and self.surface.state_count == 2
        )  # which make a beam and its mirror image
        span = 0.5 if two_states and down > 1 else 1.0
        rows = 1 if down == 1 else min(self.frames, max(1, round((self.frames * span * down / across) ** 0.5)))
        columns, n = self.frames // rows, torch.arange(elements, device=device)
        vertical = (torch.arange(rows, device=device).view(-1, 1, 1) + 0.5) * (span / rows) * (n // across)
        horizontal = (
            torch.arange(columns, device=device).view(-1, 1)
            * ((0.5 if two_states and down == 1 else 1) / columns)
            * (n % across)
        )
        beams = phasor(2 * math.pi * (vertical + horizontal).flatten(0, 1).double() + 0.1)
        v, states = ControlProblem(self.objective, None, self.surface, self.seed).realize(beams)
        best = scores(v).argmax(-1)
        return v[best], None if states is None else states[best]
