"""A real surface as a change of the channel: from N elements to G controls that move on the unit circle.

    v[n] = centre[n] + radius[n] * x[control[n]]

A stuck element is all centre, and centres join the direct links. A group's links add up. Measured states are
moved and scaled to lie around the unit circle, which puts two states exactly at +1 and -1.
"""

from types import SimpleNamespace

import torch
from torch import Tensor

from risnet.support.phasors import complex_pairs, one_in_place_of_zero, project, squared, straight_through
from risnet.surfaces.states import Grid, Table, enclosing_circle
from risnet.surfaces.surface import Surface


def reduces_exactly(surface: Surface) -> bool:
    """A group whose elements have states of their own is no single control, unless there are only two."""
    states = surface.states
    return surface.groups is None or states is None or states.ndim == 1 or states.shape[-1] <= 2


class Controls:
    """The controls of `surface` at N = `elements`. Without `reduce` they are the elements, tied in their `Table`."""

    def __init__(self, surface: Surface, elements: int, device: torch.device, reduce: bool = True) -> None:
        surface.check_size(elements)
        self.surface, self.reduce = surface, reduce
        labels = torch.arange(elements, device=device) if surface.groups is None else surface.groups.to(device)
        stuck = torch.tensor(list(surface.fixed), dtype=torch.long, device=device)
        values = torch.tensor(list(surface.fixed.values()), dtype=torch.complex128, device=device)
        self.stuck, self.stuck_values = stuck, values
        self.live = torch.ones_like(labels, dtype=torch.bool).index_fill(0, stuck, False)
        self.working = self.live.nonzero().squeeze(-1)
        names = labels[self.working].unique() if len(self.working) else labels[:1]
        self.count = len(names)
        self.control = torch.searchsorted(names, labels).clamp_max(self.count - 1)
        self.wired = names[self.control] == labels  # a stuck element still gets its group's command
        self.grouped = surface.groups is not None or not len(self.working)

        self.centre = torch.zeros(elements, dtype=torch.complex128, device=device)
        self.radius = torch.ones_like(self.centre)
        self.table, states = None, None if surface.bits is None else Grid(surface.bits)
        if surface.states is not None:
            self.table = surface.states.to(device).expand(elements, -1).index_put((stuck,), values.unsqueeze(-1))
            states = self._centred(surface.states.to(device)) if reduce else Table(self.table, self.control)
        self.unchanged = not reduce or (surface.states is None and surface.groups is None and not surface.fixed)
        if reduce:
            self.centre, self.radius = self.centre.index_put((stuck,), values), self.radius * self.live
        self.geometry = surface.geometry().with_states(states)

    def _centred(self, states: Tensor) -> Grid:
        centre = states.mean(-1, keepdim=True)
        radius = squared(states - centre).mean(-1, keepdim=True).sqrt()
        if states.shape[-1] >= 8:  # enough to outline a curve, along which they may lie unevenly
            centre, radius = enclosing_circle(states)
        radius = radius * project(states[..., :1] - centre)
        self.centre, self.radius = centre[..., 0].expand_as(self.centre), radius[..., 0].expand_as(self.centre)
        if states.shape[-1] == 2:
            return Grid(1, measured=True)
        points = ((states - centre) / radius).nan_to_num(0, 0, 0)
        return Table(points.expand(self.count, -1) if states.ndim == 1 else self._mean(points.T, self.live.double()).T)

    def total(self, by_element: Tensor) -> Tensor:
        """`[..., N]` to `[..., G]`: the sum over each control's working elements."""
        if not self.grouped:
            return by_element.index_select(-1, self.working)
        return by_element.new_zeros(*by_element.shape[:-1], self.count).index_add(-1, self.control, by_element)

    def _mean(self, by_element: Tensor, weights: Tensor) -> Tensor:
        return self.total(by_element * weights) / self.total(weights).clamp_min(1e-30)

    def of_elements(self, v: Tensor) -> Tensor:
        """`[..., G]`: what the controls would have to reflect to come nearest to the coefficients v."""
        if self.unchanged:
            return v
        centre, radius = self.centre.to(v.dtype), self.radius.to(v.dtype)
        return self._mean((v - centre) / radius.masked_fill(radius == 0, 1), squared(radius))

    def setting(self, v: Tensor) -> Tensor:
        """The setting `[..., G]` that comes nearest to the coefficients v."""
        return self.geometry.setting_from(SimpleNamespace(v=self.of_elements(v)))

    def setting_of_numbers(self, numbers: Tensor) -> Tensor:
        """The setting `[B, G]` for a network's real numbers, `[B, N, features]`, whose scale does not matter."""
        if not self.unchanged:
            numbers = self.total(numbers.mT * self.live).mT
        largest = numbers.detach().abs().amax((-2, -1), keepdim=True)
        numbers = numbers / torch.where(largest > 1e-12, largest, 1)
        if isinstance(self.geometry.states, Table):
            return self.straight_to_states(self._among_the_states(numbers, self.geometry.states))
        return self.straight_to_states(self.geometry.setting_of_numbers(numbers))

    def _among_the_states(self, numbers: Tensor, states: Table) -> Tensor:
        """Numbers of a usual size point past the outer states. Far smaller ones reach those that lie further in."""
        z, points = one_in_place_of_zero(complex_pairs(numbers)[..., 0]), states.points
        centre = points.mean(-1)
        reach = 2 * (points - centre.unsqueeze(-1)).abs().amax(-1)
        inside = z * (squared(z) + 0.05 * squared(z).mean(-1, keepdim=True)).rsqrt()
        return centre.to(z.dtype) + reach.to(z.dtype) * inside

    def straight_to_states(self, setting: Tensor) -> Tensor:
        """The nearest setting that exists. The gradient passes as it is, so that even two states can be learned."""
        if self.geometry.states is None:
            return setting
        return self.rounded(setting.detach())[0] + (setting - setting.detach())

    def reflected(self, state: Tensor) -> Tensor:
        """What the elements reflect if each is told to take the `state`, `[..., N]`. It needs `reduce=False`."""
        assert self.geometry.states is not None
        v = self.geometry.coefficients(self.geometry.states.at(state, torch.complex128))
        return v.index_copy(-1, self.stuck, self.stuck_values.expand(*v.shape[:-1], -1))

    def realize(self, setting: Tensor) -> tuple[Tensor, Tensor | None]:
        """What the elements reflect at the nearest setting that exists, and their states if those are finite."""
        setting, state = self.rounded(setting)
        return self.to_elements(self.geometry.coefficients(setting), state)

    def rounded(self, setting: Tensor) -> tuple[Tensor, Tensor | None]:
        """The nearest setting that exists, and its states. The gradient passes as through a turn by a fixed angle."""
        states = self.geometry.states
        if states is None:
            return setting, None
        state = states.nearest(setting.detach())
        return states.at(state, setting.dtype) * (straight_through(setting) if setting.requires_grad else 1), state

    def to_elements(self, v: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """From what the controls reflect, and their states, to the same for the elements."""
        if not self.unchanged:
            v = self.centre.to(v.dtype) + self.radius.to(v.dtype) * v[..., self.control]
            state = None if state is None else state[..., self.control] * self.wired
        if self.table is not None and state is not None:  # the measured values themselves, to the last bit
            v = self.table.to(v.dtype)[torch.arange(len(self.table), device=v.device), state] + (v - v.detach())
        return v, state
