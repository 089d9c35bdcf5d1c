"""The mutual coupling of a scenario's surface, and the hops that go with it.

A scenario draws the waves that arrive at the elements' places. With coupling, those are the voltages of open ports. A
surface with the impedances Z and the loads L, both over 50 ohms, turns them into

    H = rx C (inv(R) - 2 inv(Z + L)) C tx^T,    R = Re Z,    C = min(1, sqrt(R))

Without coupling that is rx diag(v) tx^T. C acts on the eigenvalues. It keeps a pattern of currents that hardly radiates
from collecting more than lone elements would. So the matrix between rx and tx never amplifies, whatever the loads are.

Dipoles that are shortened to fit radiate less, and the rest of their 50 ohms is loss. Each then collects less of a
wave, by the root of its radiation resistance. So packing more of them into one aperture creates no power.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from risnet.support import lu
from risnet.support.arrays import Array
from risnet.support.checks import number, one_of
from risnet.support.eigen import matrix_function
from risnet.support.limits import check_coupled
from risnet.support.phasors import phasor
from risnet.support.precision import exact_products
from risnet.surfaces.layout import array_shape
from risnet.systems.mutual_coupling import checked_coupling, coupling_from_impedances
from risnet.systems.system import AnySystem

FREE_SPACE, MATCHED = 120 * math.pi, 50.0  # ohms
DIPOLE_LENGTH = 0.25  # wavelengths
NODES = 48  # of the integral along each half of a dipole


def dipole_impedances(elements: int | Sequence[int], spacing: float = 0.5) -> Tensor:
    """`[N, N]`, in ohms: those of thin dipoles with sinusoidal currents, each of which is matched to 50 ohms alone.

    `elements` is N or (per row, rows), and `spacing` is in wavelengths. The dipoles lie along the axis that counts the
    rows. They are a quarter of a wavelength long, or as long as the spacing where that is less.

    >>> dipole_impedances((2, 1))[0].real.round(decimals=1).tolist()
    [50.0, -2.1]
    """
    (across, down), spacing = array_shape(elements), number("spacing, in wavelengths,", spacing, 1e-3, 100)
    check_coupled(across * down)
    beside, along = (spacing * torch.arange(count, dtype=torch.float64, device="cpu") for count in (across, down))
    by_offset = _mutual_impedance(beside, along.unsqueeze(-1), min(DIPOLE_LENGTH, spacing) / 2)
    by_offset[0, 0] = MATCHED
    element = torch.arange(across * down, device="cpu")
    row, column = ((place - place.unsqueeze(-1)).abs() for place in (element // across, element % across))
    return by_offset[row, column]


def _mutual_impedance(beside: Tensor, along: Tensor, half: float) -> Tensor:
    """By the induced EMF: one dipole's field is three spherical waves, and is summed over the other's current."""
    nodes, weights = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(NODES))
    places, weights = half / 2 * torch.cat([nodes - 1, nodes + 1]), half / 2 * weights.tile(2)
    turn = 2 * math.pi * half
    current = (turn - 2 * math.pi * places.abs()).sin()

    def wave(source: float) -> Tensor:
        distance = torch.hypot(beside.unsqueeze(-1), along.unsqueeze(-1) + places - source)
        return phasor(-2 * math.pi * distance) / distance

    field = wave(half) + wave(-half) - 2 * math.cos(turn) * wave(0)
    return 1j * FREE_SPACE / (4 * math.pi * math.sin(turn) ** 2) * (field * current * weights).sum(-1)


class Ports:
    """S, and the matrices that turn a scenario's hops into those of the ports. All are `[N, N]`."""

    def __init__(self, coupling: Tensor, reach: float = 1.0) -> None:
        """`reach` is the amplitude that a lone element collects, over that of a scenario's usual one."""
        identity = torch.eye(len(coupling), dtype=coupling.dtype, device=coupling.device)
        self.coupling, self.passed = coupling, identity - coupling
        impedances = lu.solve(self.passed + 1e-12 * identity, identity + coupling)
        resistances = (impedances + impedances.mH) / 2
        self.collected = reach * matrix_function(_collected, _collected_slope, resistances)
        self.mirrored = reach**2 * matrix_function(_mirrored, _mirrored_slope, resistances)  # C inv(R) C

    @exact_products()
    def couple(self, channel: AnySystem) -> AnySystem:
        """The channel with its coupling. What the surface scatters whatever v is joins the direct links."""
        rows = channel.by_antenna()
        assert rows.tx is not None
        assert rows.rx is not None
        collected, passed, coupling = (part.to(rows.tx) for part in (self.collected, self.passed, self.coupling))
        tx, rx = rows.tx @ collected.mT @ passed.mT, rows.rx @ collected
        direct = rows.direct_or_zero() + rows.rx @ self.mirrored.to(tx) @ rows.tx.mT - rx @ tx.mT
        return channel.with_rows(rows._replace(tx=tx, rx=rx @ passed, direct=direct, _coupling=coupling))


def _collected(resistance: Tensor) -> Tensor:
    return resistance.clamp(0, 1).sqrt()


def _collected_slope(resistance: Tensor) -> Tensor:
    return torch.where((resistance > 0) & (resistance < 1), resistance.rsqrt() / 2, 0)


def _mirrored(resistance: Tensor) -> Tensor:
    return 1 / resistance.clamp_min(1)


def _mirrored_slope(resistance: Tensor) -> Tensor:
    return torch.where(resistance > 1, -1 / resistance**2, 0)


def ports_of(coupling: Array | str, shape: tuple[int, int], spacing: float) -> Ports:
    """For a scenario's `mutual_coupling`, or a ValueError."""
    if isinstance(coupling, str):
        one_of("mutual_coupling, if it is no matrix,", coupling, ["dipoles"])
        return _dipoles(shape, spacing)
    return Ports(
        checked_coupling(coupling, (), math.prod(shape), torch.zeros((), dtype=torch.complex128, device="cpu"))
    )


@lru_cache(maxsize=4)
def _dipoles(shape: tuple[int, int], spacing: float) -> Ports:
    with torch.inference_mode(False):
        reach = math.sqrt(_radiation_resistance(min(DIPOLE_LENGTH, spacing)) / _radiation_resistance(DIPOLE_LENGTH))
        return Ports(coupling_from_impedances(dipole_impedances(shape, spacing)), reach)


def _radiation_resistance(length: float) -> float:
    """In ohms. It is the real part of the mutual impedance of two dipoles in almost the same place."""
    beside, along = torch.tensor([1e-3 * length, 0.0], dtype=torch.float64, device="cpu")
    return float(_mutual_impedance(beside, along, length / 2).real)
