"""The surfaces beyond plain elements: the arguments of `Surface` and the part of a `Solution` that mark each."""

from typing import Any

from risnet.support.checks import flag, number, whole
from risnet.support.combinations import check_combination
from risnet.support.units import PAPER_NOISE
from risnet.surfaces.active import Amplifiers
from risnet.surfaces.connected import Connected, ConnectedBlocks
from risnet.surfaces.geometry import Geometry
from risnet.surfaces.two_sided import CoupledSides, FreeSides, TwoSided

ARGUMENTS = ("connected", "behind", "coupled", "amplifier_power", "amplifier_noise")
MARKS: dict[str, type[Geometry]] = {
    "scattering": Connected,
    "transmission": TwoSided,
    "amplifier_noise": Amplifiers,
}


def checked_kind(connected: Any, behind: Any, coupled: Any, power: Any, noise: Any) -> dict[str, Any]:
    """The `ARGUMENTS` by name, or a ValueError."""
    kinds = {Connected.name: connected, TwoSided.name: behind, Amplifiers.name: power}
    check_combination(*(name for name, value in kinds.items() if value is not None))
    if flag("coupled", coupled) and behind is None:
        raise ValueError("coupled belongs to a two-sided surface, which needs behind=[...]")
    if noise is not None and power is None:
        raise ValueError("amplifier_noise belongs to an active surface, which needs amplifier_power")
    if power is not None:
        power = number("amplifier_power, in watts,", power, 1e-30)
        noise = number("amplifier_noise, in watts,", PAPER_NOISE if noise is None else noise, 0)
    connected = None if connected is None else whole("connected", connected, 1)
    return dict(zip(ARGUMENTS, (connected, checked_behind(behind), bool(coupled), power, noise), strict=True))


def checked_behind(behind: Any) -> tuple[int, ...] | None:
    """The users' indices in order, or a ValueError."""
    listed = behind.tolist() if hasattr(behind, "tolist") else behind
    if not isinstance(listed, list | tuple | range | set | None):
        raise ValueError(f"behind must list the indices of users, such as [2, 3]; got {behind!r}")
    return None if listed is None else tuple(sorted({whole("an index in behind", index) for index in listed}))


def newer_geometry(surface: Any) -> Geometry | None:
    """The geometry that a `Surface` asks for, unless its elements are plain."""
    if surface.connected is not None:
        return (Connected if surface.connected == 1 else ConnectedBlocks)(surface.connected)
    if surface.behind is not None:
        return (TwoSided if not surface.behind else CoupledSides if surface.coupled else FreeSides)(surface.behind)
    return None if surface.amplifier_power is None else Amplifiers(surface.amplifier_power, surface.amplifier_noise)


def geometry_of(answer: Any) -> type[Geometry]:
    """The kind of surface that v or a `Solution` is for."""
    return next((kind for mark, kind in MARKS.items() if getattr(answer, mark, None) is not None), Geometry)
