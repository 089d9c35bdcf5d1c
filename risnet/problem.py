"""What is to be solved: an objective, on a surface, with a setting for each sample, from what is known of the channel.

Solvers, comparisons and training all go through this one value, so that they cannot disagree about it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from risnet.metrics import max_isr_db
from risnet.objectives.objective import Objective
from risnet.objectives.rates import SUM_RATE
from risnet.solution import Solution, null_verdict, realized
from risnet.support import combinations
from risnet.support.arrays import Array, per_user
from risnet.support.blocks import kept
from risnet.support.combinations import check_combination
from risnet.support.grouping import Grouping
from risnet.support.limits import check_shared
from risnet.support.phasors import to_unit_modulus
from risnet.surfaces.controls import Controls
from risnet.surfaces.surface import Surface
from risnet.systems.amplified import through
from risnet.systems.csi_error import expected_links
from risnet.systems.links import Links
from risnet.systems.system import System


@dataclass(frozen=True, eq=False)
class Problem:
    """By default, the sum rate on ideal elements, with a setting for each channel.

    Attributes:
        objective: with its targets, if it has any.
        weights: each user's weight in the sum rate.
        surface: the real elements.
        shared: the batch axes along which channels share one setting.
        csi_error: the channel is an estimate with this relative error.
        by_element: stages see the elements themselves, and not the fewer controls that would do.
    """

    objective: Objective = SUM_RATE
    weights: Array | None = None
    surface: Surface | None = None
    shared: tuple[int, ...] = ()
    csi_error: float | None = None
    by_element: bool = False

    @property
    def features(self) -> list[str | None]:
        """Its entries in the table of what does not combine."""
        known = combinations.SHARED if self.shared else None, None if self.csi_error is None else combinations.CSI_ERROR
        return [self.objective.feature, *known, *([] if self.surface is None else self.surface.features)]

    @property
    def limits_answers(self) -> bool:
        """Whether fewer answers are valid than on ideal elements with a setting for each channel."""
        return self.surface is not None or bool(self.shared) or self.objective.sets_precoder

    @property
    def is_active(self) -> bool:
        """Whether the surface has amplifiers, whose budget ties v to the precoder."""
        return self.surface is not None and self.surface.amplifier_power is not None

    @property
    def is_about_v_alone(self) -> bool:
        """Whether an answer is no more than v, and a precoder at full power, for each channel."""
        is_plain = self.surface is None or self.surface.geometry().is_plain
        return is_plain and not self.shared and not self.objective.sets_precoder

    def has_the_limits_of(self, other: "Problem") -> bool:
        """Whether both allow the same answers."""
        limits = [(x.surface, x.shared, x.by_element, x.objective.sets_precoder and x.objective) for x in (self, other)]
        return limits[0] == limits[1]

    def within(self, other: "Problem") -> Self:
        """With the surface, shared axes and rates to meet of the `other`, where it has none of its own."""
        takes_rates = other.objective.sets_precoder and not self.objective.sets_precoder
        hardware = other if self.surface in (None, other.surface) else self
        return replace(
            self,
            objective=other.objective if takes_rates else self.objective,
            surface=hardware.surface,
            shared=self.shared or other.shared,
            by_element=hardware.by_element,
        )

    def with_weights(self, weights: Array | None) -> Self:
        """With those that a call gives, if it gives any."""
        if self.objective.sets_precoder:  # a stage for another objective may share a pipeline with one for the sum
            self.objective.check_weights(weights)
        return self if weights is None else replace(self, weights=weights)

    def with_whole_blocks(self) -> Self:
        """A large connected block is then not reduced to the span of the hops, which serves that one channel only."""
        return self if self.surface is None or self.surface.geometry().is_plain else replace(self, by_element=True)

    # From a channel to links, and from a start to a point

    def grouping(self, channel: System) -> Grouping:
        """Which of its channels share a setting."""
        return Grouping(channel.batch_shape, self.shared)

    def rows(self, channel: System) -> "Rows":
        """The channel with a row for each setting."""
        groups, weights, targets = self.grouping(channel), self.weights_for(channel), self.objective.targets(channel)
        if self.shared:
            check_shared(groups.channels, channel.streams + channel.senders, channel.elements)
        if weights is not None:
            weights = groups.rows(weights)
            mean = weights.mean(tuple(range(1, weights.ndim)), keepdim=True)
            weights = weights / mean.clamp_min(1e-300)  # so that tolerances keep their meaning
        return Rows(groups, channel.rows(groups), weights, None if targets is None else groups.rows(targets))

    def expected(self, links: Links) -> Links:
        """The links to solve on, given the estimate's error."""
        if not self.csi_error or links.csi_error == self.csi_error:
            return links
        check_combination(combinations.CSI_ERROR, *links.features)
        expected = expected_links(links, self.csi_error, 1.0 if self.surface is None else self.surface.reflectance)
        return replace(expected, csi_error=self.csi_error)

    def on_surface(self, links: Links, start: Solution | None) -> Links:
        """The links through the surface's controls, which must be able to make the `start`."""
        if self.surface is None or self._is_on_surface(links):
            return links
        is_estimate = isinstance(links.unknown_share(), Tensor)
        check_combination(*self.surface.features, *links.features, combinations.ESTIMATE if is_estimate else None)
        controls = kept(Controls, self.surface, links.elements, links.device, not self.by_element)
        reduced = links if controls.unchanged else links.of(links.channel().reduced_to(controls))
        geometry = controls.geometry.fitted(reduced.paths, links.users)
        return through(
            replace(reduced, controls=controls), geometry if self.by_element else geometry.reduced(reduced.paths, start)
        )

    def is_posed_by(self, links: Links) -> bool:
        """Whether the links hold all of this problem already."""
        has_error = not self.csi_error or links.csi_error == self.csi_error
        has_targets = not self.objective.sets_precoder or links.targets is not None
        on_surface = self.surface is None or self._is_on_surface(links)
        return has_error and has_targets and on_surface and (links.shared or not self.shared)

    def _is_on_surface(self, links: Links) -> bool:
        controls = links.controls
        return controls is not None and controls.surface == self.surface and controls.reduce != self.by_element

    def point(self, links: Links, start: Solution, unit_modulus: bool = True) -> Tensor:
        """The nearest point to a flat `start`, whose precoder has norm 1. On no surface, v may keep its magnitudes."""
        if links.controls is None:
            return links.point(to_unit_modulus(start.v) if unit_modulus else start.v, start.precoder)
        setting = links.geometry.setting_from(replace(start, v=links.controls.of_elements(start.v)))
        return links.start(setting, start.precoder)

    # From a point to a solution

    def solution(self, found: Solution, links: Links, before: Links, aims_at_null: bool | None) -> Solution:
        """What the surface does at the point that was `found`. The `links` were made from those `before` it."""
        if links.controls is before.controls:
            return realized(links, found, through_controls=False)
        solution = realized(links, found)
        if found.history is not None and links.geometry.is_plain:

            def reflected(point: Tensor) -> Tensor:
                answer = realized(links, Solution.of(point))
                return before.point(answer.v, answer.precoder)

            solution = replace(solution, history=found.history.rescored(before, reflected))
        if aims_at_null:  # judged as it is returned, after all rounding
            isr_db = max_isr_db(before.channel(), before.spread_answer(solution.detach()))
            solution = replace(solution, status=null_verdict(isr_db.view(len(links), -1).amax(-1), solution.status))
        return solution

    # Scores

    def score(self, channel: System, answer: Any, objective: Objective | None = None) -> Tensor:
        """One number for each independent sample; higher is better. `objective` replaces the problem's own."""
        values = (objective or self.objective).value(channel, answer, self.grouping(channel), self.weights_for(channel))
        return self.by_independent_sample(channel, values)

    def training_score(self, channel: System, answer: Any, temperature: float) -> Tensor:
        """The same in a form whose gradient is fit to train on."""
        how = self.grouping(channel), self.weights_for(channel), temperature
        return self.by_independent_sample(channel, self.objective.for_training(channel, answer, *how))

    def by_independent_sample(self, channel: System, by_setting: Tensor) -> Tensor:
        """The mean of `[B]` over the settings of one sample's subcarriers and draws, which are not independent."""
        groups = self.grouping(channel)
        if not channel.named_axes or by_setting.shape != (groups.samples,):
            return by_setting
        return Grouping(torch.Size(groups.settings), list(channel.named_axes.values())).mean(
            by_setting.view(groups.settings)
        )

    def weights_for(self, channel: System) -> Tensor | None:
        """`[..., K]`, if there are any."""
        return None if self.weights is None else per_user("weights", self.weights, channel.noise.shape, channel.device)


PLAIN = Problem()


def sample_axes(channel: System, *shared: Sequence[int]) -> tuple[int, ...]:
    """The batch axes within one independent sample: the channel's subcarriers and draws, and all that are `shared`."""
    axes = {axis for some in shared for one in some for axis in Grouping(channel.batch_shape, [one]).axes}
    return tuple(sorted(axes | set(channel.named_axes.values())))


@dataclass(frozen=True)
class Rows:
    """A channel and what goes with it, with the batch axes `[B]`; or `[B, C]`, where C channels share a setting."""

    groups: Grouping
    channel: System
    weights: Tensor | None
    targets: Tensor | None

    def is_whole(self, part: slice) -> bool:
        """Whether these are all the rows, which then need no indexing."""
        return part.stop is None or part == slice(0, len(self.channel))

    def links(self, part: slice) -> Links:
        """Those of some rows, before the surface."""
        is_whole = self.is_whole(part)
        weights, targets = (x if x is None or is_whole else x[part] for x in (self.weights, self.targets))
        return (self.channel if is_whole else self.channel[part]).links(weights, bool(self.groups.axes), targets)
