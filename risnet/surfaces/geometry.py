"""The seam between the solvers and the hardware.

A solver holds the surface's *setting*: N complex numbers, which for ideal elements are the coefficients v themselves.
It moves the setting by real steps. The geometry says what a setting reflects, and what a step does to it.
"""

import copy
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from risnet.support import combinations
from risnet.support.combinations import check_combination
from risnet.support.phasors import complex_pairs, one_in_place_of_zero, phasor, to_unit_modulus
from risnet.surfaces.paths import Hops, Paths
from risnet.surfaces.states import Grid, Table

MOST_GAIN = 1.01  # of power, that the rounding of a stored answer explains


class Geometry:
    """Lossless elements, whose setting is a phasor exp(j theta) and whose step is a change of each theta.

    Elements that reflect some other function of theta override the four methods from `coefficients` to `curvature`.
    Elements that move in another way override the steps and derivatives too. If v alone does not say what a surface
    does, it also overrides the methods from `fitted` to `passive`, which convert a setting to and from a `Solution`.
    """

    name = "a plain surface"  # for messages
    is_plain: ClassVar[bool] = True  # whether v says all that the surface does
    is_lossless: ClassVar[bool] = True
    is_ideal: ClassVar[bool] = True  # whether the setting is v, and of unit modulus
    states: Grid | None = None  # the settings that exist, if they are finitely many

    def __init_subclass__(cls) -> None:
        cls.is_ideal = cls.coefficients is Geometry.coefficients and cls.move is Geometry.move
        cls.is_plain = cls.parts is Geometry.parts
        cls.is_lossless = cls.is_ideal or not cls.is_plain

    def with_states(self, states: Grid | None) -> Self:
        """The same elements, held to a finite set of settings."""
        if states is self.states:
            return self
        geometry = copy.copy(self)
        geometry.states = states
        return geometry

    def fitted(self, paths: Paths, users: int) -> "Geometry":
        """The geometry for a batch of `paths`, or a ValueError."""
        return self

    def reduced(self, paths: Paths, start: Any) -> "Geometry":
        """One with fewer parameters that can do as much on these `paths`. `start` is a flat `Solution`, or None."""
        return self

    def setting_from(self, start: Any) -> Tensor:
        """The setting nearest to a flat `Solution`, which may be for another kind of surface."""
        return start.v if isinstance(self.states, Table) else self.setting_of(start.v)

    @property
    def features(self) -> int:
        """How many real numbers a network gives for each element."""
        return 2

    def setting_of_numbers(self, numbers: Tensor) -> Tensor:
        """The setting for a network's numbers, `[B, N, features]`. Zeros stand for a plain mirror."""
        return self.nearest(one_in_place_of_zero(complex_pairs(numbers)[..., 0]))

    def parts(self, setting: Tensor) -> dict[str, Tensor]:
        """v, and the other fields of a `Solution` that this kind of surface fills."""
        return {"v": self.coefficients(setting)}

    @staticmethod
    def reflected(paths: Paths, answer: Any) -> Tensor:
        """What each receiver hears from each sender by way of the surface, under v or a `Solution`."""
        return paths.reflect(getattr(answer, "v", answer))

    @staticmethod
    def makes_power(answer: Any) -> bool:
        """Whether a `Solution` for a passive surface of this kind gives out more power than arrives."""
        return False

    @staticmethod
    def passive(answer: Any) -> dict[str, Tensor]:
        """The fields of such a `Solution`, scaled down so that it does not."""
        raise NotImplementedError

    @classmethod
    def hops_of(cls, paths: Paths) -> Hops:
        """The two hops, for a kind of surface that cannot do without them."""
        check_combination(cls.name, None if isinstance(paths, Hops) else combinations.CASCADED)
        return cast(Hops, paths)

    def paths(self, paths: Paths) -> Paths:
        """The paths that the coefficients multiply, from those through the elements."""
        return paths

    def parameters(self, coefficients: int) -> int:
        """P, the entries of a step, for that many coefficients."""
        return coefficients

    def coefficients(self, setting: Tensor) -> Tensor:
        """What the elements reflect, `[..., N]`."""
        return setting

    def setting_of(self, v: Tensor) -> Tensor:
        """The inverse of `coefficients`. This one holds wherever v has the phase theta."""
        return self.nearest(v)

    def slope(self, setting: Tensor) -> Tensor:
        """The first derivative of each coefficient in its theta."""
        return 1j * setting

    def curvature(self, setting: Tensor) -> Tensor:
        """Minus the second derivative of each coefficient in its theta."""
        return setting

    def move(self, setting: Tensor, step: Tensor) -> Tensor:
        """The setting after a real `step`, `[B, P]`."""
        return setting * phasor(step)

    def nearest(self, setting: Tensor) -> Tensor:
        """The nearest valid setting. It removes the rounding errors that many moves add up."""
        return to_unit_modulus(setting)

    def influence(self, setting: Tensor) -> Tensor:
        """`[B, P]`: roughly the share of the gains that each entry of a step controls."""
        count = self.parameters(setting.shape[-1])
        return setting.real.new_full((*setting.shape[:-1], count), 1 / count)

    def gradient(self, setting: Tensor, pull: Tensor) -> Tensor:
        """`[B, P]`: the derivative of Re(pull . coefficients) in the step."""
        return (pull * self.slope(setting)).real

    def jacobian(self, setting: Tensor, columns: Tensor, scale: Tensor) -> Tensor:
        """`[B, P, R]`: the derivative of R gains in the step, times `scale`, from theirs in the coefficients."""
        return columns * (scale * self.slope(setting)).unsqueeze(-1)

    def concavity(self, setting: Tensor, pull: Tensor) -> Tensor:
        """`[B, P]`: minus the second derivative of Re(pull . coefficients) in each entry of the step."""
        return (pull * self.curvature(setting)).real

    def outline(self, device: torch.device | str) -> Tensor:
        """What one element reflects at 64 even phases."""
        return self.coefficients(Grid(6).at(torch.arange(64, device=device), torch.complex128))


IDEAL = Geometry()
