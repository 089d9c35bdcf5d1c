"""The mutual coupling of a scenario's surface, and the hops that go with it.

A scenario draws the waves that arrive at the elements' places. With coupling, those are the voltages of open ports. A
surface with the impedances Z and the loads L, both over 50 ohms, turns them into

    H = rx C (inv(R) - 2 inv(Z + L)) C tx^T,    R = Re Z,    C = min(1, sqrt(R))

Without coupling that is rx diag(v) tx^T. C acts on the eigenvalues. It keeps a pattern of currents that hardly radiates
from collecting more than lone elements would. So the matrix between rx and tx never amplifies, whatever the loads are.
Close elements share what arrives, which R counts, so packing them closer creates no power.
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

    def __init__(self, coupling: Tensor) -> None:
        identity = torch.eye(len(coupling), dtype=coupling.dtype, device=coupling.device)
        passed = identity - coupling
        with torch.no_grad():
            impedances = lu.solve(passed + 1e-12 * identity, identity + coupling)
            resistances, patterns = torch.linalg.eigh((impedances + impedances.mH) / 2)
            self.collected = (patterns * resistances.clamp(0, 1).sqrt()) @ patterns.mH
            self.mirrored = (patterns / resistances.clamp_min(1)) @ patterns.mH  # C inv(R) C
        self.coupling, self.passed = coupling, passed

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
        return Ports(coupling_from_impedances(dipole_impedances(shape, spacing)))
