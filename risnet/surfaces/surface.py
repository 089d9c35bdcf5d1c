"""The hardware: which coefficients v a surface can make."""

import copy
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from risnet.support import combinations
from risnet.support.arrays import Array, as_tensor
from risnet.support.checks import number, whole
from risnet.support.combinations import check_combination
from risnet.support.errors import LimitError, warn
from risnet.support.limits import MAX_SCATTERING_ENTRIES, MAX_STATES, check_states
from risnet.support.phasors import squared
from risnet.surfaces.geometry import IDEAL, Geometry
from risnet.surfaces.kinds import ARGUMENTS, checked_kind, newer_geometry
from risnet.surfaces.lossy import LossyElements
from risnet.surfaces.states import MAX_BITS
from risnet.tables.columns import PASSIVE
from risnet.tables.matrices import read_groups
from risnet.tables.states import read_states

STEEPNESS, OFFSET = 1.6, 0.43 * math.pi


class Surface:
    """Real elements. With no arguments they are ideal: lossless, and of any phase.

    Args:
        bits: the phases are the 2^bits of the grid exp(2 pi j m / 2^bits).
        states: measured coefficients in place of a grid: `[S]`, or `[N, S]` for each element. It may also be the
            path of a table, or a list of paths: a file for each state, or one of magnitudes and one of phases.
        min_amplitude: the amplitude follows the phase, as in Abeywickrama, Zhang, Wu and Yuen (2020):
            min_amplitude + (1 - min_amplitude) * ((sin(theta - offset) + 1) / 2)^steepness.
        steepness: the exponent in that model.
        offset: the shift in that model, in radians.
        groups: `[N]` whole numbers, or the path of a CSV file of them. Elements with the same one share a control.
        fixed: stuck elements, as {index: the coefficient that it reflects}. A dead one reflects 0.
        frequency: in Hz. It picks the states from files that hold several frequencies, and interpolates between those.
        labels: what the hardware calls each state, such as its code or its bias. By default they are the table's own.
        connected: G, for blocks of G consecutive elements that each scatter by a symmetric unitary matrix.
        behind: the indices of the users behind a two-sided surface, whose elements split their power between the sides.
        coupled: whether the phases of those two sides must be 90 degrees apart.
        amplifier_power: the most that an active surface puts out, in watts.
        amplifier_noise: the noise at each of its elements, in watts. By default it is 1e-13.
        parameter: which one is reflected, such as "S11", where the files of `states` hold several.

    >>> Surface(bits=1, fixed={17: 0.0})
    Surface(bits=1, 1 fixed)
    """

    in_a_block = "value"  # its tables stay on the CPU; `Controls` holds those that steps need

    # Also for a surface that was pickled without them:
    labels: np.ndarray | None = None
    connected: int | None = None
    behind: tuple[int, ...] | None = None
    coupled: bool = False
    amplifier_power: float | None = None
    amplifier_noise: float | None = None

    def __init__(
        self,
        bits: int | None = None,
        states: Array | Path | Sequence[str | Path] | None = None,
        min_amplitude: float | None = None,
        steepness: float = STEEPNESS,
        offset: float = OFFSET,
        groups: Array | Path | None = None,
        fixed: Mapping[int, complex] | None = None,
        frequency: float | None = None,
        labels: Sequence[Any] | np.ndarray | None = None,
        connected: int | None = None,
        behind: Sequence[int] | None = None,
        coupled: bool = False,
        amplifier_power: float | None = None,
        amplifier_noise: float | None = None,
        parameter: str | None = None,
    ) -> None:
        if _names_files(states):
            in_hertz = None if frequency is None else number("frequency", frequency, 0)
            states, own_labels = read_states(cast(Any, states), in_hertz, None if parameter is None else str(parameter))
            labels = own_labels if labels is None else labels
        elif frequency is not None or parameter is not None:
            raise ValueError("frequency and parameter pick from the files that states names, and there are none")
        self.bits = None if bits is None else whole("bits", bits, 1, MAX_BITS)
        self.states = None if states is None else _checked_states(states)
        self.min_amplitude = None if min_amplitude is None else number("min_amplitude", min_amplitude, 0, 1)
        self.steepness, self.offset = number("steepness", steepness, 0.1, 100), number("offset", offset)
        self.groups = None if groups is None else _checked_groups(groups)
        if not isinstance(fixed, Mapping | None):
            raise ValueError(f"fixed must map an element's index to its coefficient, got {fixed!r}")
        self.fixed = {_index(index): _coefficient(f"fixed[{index}]", value) for index, value in (fixed or {}).items()}
        self.labels = None if labels is None else self._checked_labels(labels)
        _warn_of_gain("states", [] if self.states is None else self.states.numpy())
        _warn_of_gain("fixed", list(self.fixed.values()))
        if states is not None and (bits is not None or min_amplitude is not None):
            raise ValueError("states hold their own phases and amplitudes, so bits and min_amplitude cannot join them")
        if min_amplitude is None and not (self.steepness == STEEPNESS and math.isclose(self.offset, OFFSET)):
            raise ValueError("steepness and offset belong to the amplitude model, which needs min_amplitude")
        vars(self).update(checked_kind(connected, behind, coupled, amplifier_power, amplifier_noise))
        check_combination(*self.features)

    @property
    def features(self) -> list[str]:
        """Its entries in the table of what does not combine."""
        imperfect = self.min_amplitude is not None or self.groups is not None or bool(self.fixed)
        found = [combinations.STATES] * bool(self.state_count) + [combinations.IMPERFECT] * imperfect
        return [*found, kind.name] if (kind := newer_geometry(self)) else found

    def _checked_labels(self, labels: Any) -> np.ndarray:
        array = np.array(labels)
        shapes = [(self.state_count,), None if self.states is None else self.states.shape]
        if array.shape not in shapes or array.dtype.kind not in "iufU":
            raise ValueError(f"labels must hold a number or a name for each state, got {labels!r}")
        return array

    def labels_of(self, state: np.ndarray) -> np.ndarray | None:
        """The label of each element's state, `[..., N]`, if the states have labels."""
        if self.labels is None:
            return None
        return self.labels[state] if self.labels.ndim == 1 else self.labels[np.arange(len(self.labels)), state]

    @property
    def state_count(self) -> int | None:
        """How many states an element has, or None for any phase."""
        return self.states.shape[-1] if self.states is not None else self.bits and 2**self.bits

    def geometry(self) -> Geometry:
        """How solvers see these elements, their finite states aside. A new kind of surface overrides this."""
        if self.min_amplitude is None or self.min_amplitude == 1:
            return newer_geometry(self) or IDEAL
        return LossyElements(self.min_amplitude, self.steepness, self.offset)

    @property
    def lossy(self) -> bool:
        """Whether the amplitude follows the phase."""
        return not self.geometry().is_lossless

    def require_plain(self, what: str) -> None:
        """Refuse a connected, two-sided or active surface on behalf of `what`."""
        if not (kind := self.geometry()).is_plain:
            raise ValueError(f"{what} cannot serve {kind.name}; risnet.solver and UnrolledAscent (model=ascent) can")

    @property
    def reflectance(self) -> float:
        """The mean power of what a working element reflects."""
        return float(squared(self.geometry().outline("cpu") if self.states is None else self.states).mean())

    def check_size(self, elements: int) -> None:
        """Refuse a channel of another N than the surface's."""
        if self.states is not None and self.states.ndim == 2 and len(self.states) != elements:
            raise ValueError(f"states has the shape {list(self.states.shape)}, but the channel has N = {elements}")
        if self.states is not None:
            check_states(self.states.shape, elements)
        if self.groups is not None and len(self.groups) != elements:
            raise ValueError(f"groups has {len(self.groups)} entries, but the channel has N = {elements}")
        if elements % (self.connected or 1):
            raise ValueError(f"connected={self.connected} does not divide N = {elements}")
        if elements * (self.connected or 1) > MAX_SCATTERING_ENTRIES:
            raise LimitError(f"N = {elements} in blocks of {self.connected} is over the limit of 2^24 for N*G")
        if max(self.fixed, default=0) >= elements:
            raise ValueError(f"fixed has the index {max(self.fixed)}, out of range for N = {elements}")

    def settings(self) -> dict[str, Any]:
        """The arguments, as plain numbers, text and lists."""
        return {
            "bits": self.bits,
            "states": None if self.states is None else self.states.numpy().astype(str).tolist(),
            "min_amplitude": self.min_amplitude,
            "steepness": self.steepness,
            "offset": self.offset,
            "groups": None if self.groups is None else self.groups.tolist(),
            "fixed": {index: str(value) for index, value in self.fixed.items()},
            **({} if self.labels is None else {"labels": self.labels.tolist()}),
            **self._kind_settings(),
        }

    def _kind_settings(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in ARGUMENTS}
        given = {name: value for name, value in values.items() if value is not None and value is not False}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}

    def _key(self) -> tuple[Any, ...]:
        tensors = (None if x is None else (x.shape, x.numpy().tobytes()) for x in (self.states, self.groups))
        labels = None if self.labels is None else tuple(self.labels.flat)
        amplitude = self.min_amplitude, self.steepness, self.offset
        return type(self), self.bits, *amplitude, frozenset(self.fixed.items()), *tensors, labels, newer_geometry(self)

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Surface) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        parts = [f"{name}={value}" for name in ("bits", "min_amplitude") if (value := getattr(self, name)) is not None]
        parts += [f"{name}={value}" for name, value in self._kind_settings().items()]
        parts += [] if self.states is None else [f"{self.state_count} states"]
        parts += [] if self.groups is None else [f"{len(self.groups.unique())} groups"]
        return f"Surface({', '.join(parts + [f'{len(self.fixed)} fixed'] * bool(self.fixed))})"


def as_surface(surface: Surface | Mapping[str, Any] | None, bits: int | None = None) -> Surface | None:
    """A surface, from itself or its settings, with the short form `bits` added."""
    if not isinstance(surface, Surface | Mapping | None):
        raise TypeError(f"surface must be a risnet.Surface, got {type(surface).__name__}")
    if isinstance(surface, Mapping):  # in a config, null stands for the default
        given = {name: value for name, value in surface.items() if value is not None}
        surface = Surface(**given) if given else None
    if bits is None or (surface is not None and surface.bits == bits):
        return surface
    if surface is not None and surface.state_count is not None:
        raise ValueError(f"bits={bits} contradicts the states of {surface}")
    if surface is None:
        return Surface(bits)
    surface = copy.copy(surface)
    surface.bits = whole("bits", bits, 1, MAX_BITS)
    check_combination(*surface.features)
    return surface


def _coefficient(name: str, value: Any) -> complex:
    """Configs have no complex numbers, so text such as "0.5+0.2j" is one."""
    try:
        result = complex(value.replace(" ", "").replace("i", "j") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        result = complex("nan")
    if not np.isfinite(result):
        raise ValueError(f"{name} must be a finite complex number, got {value!r}")
    return result


def _index(index: Any) -> int:
    return whole("an index in fixed", int(index) if isinstance(index, str) and index.isdigit() else index)


def _names_files(states: Any) -> bool:
    """Whether `states` is a path or a list of paths, as opposed to coefficients, which may be text too."""
    if isinstance(states, list | tuple) and states:
        return all(isinstance(x, Path) or (isinstance(x, str) and re.search(r"\.[a-z]\w+$", x, re.I)) for x in states)
    return isinstance(states, str | Path)


def _warn_of_gain(name: str, coefficients: Any) -> None:
    if (largest := np.abs(coefficients).max(initial=0)) > PASSIVE:
        warn(
            f"{name} has a magnitude of {largest:.3g}, but a passive element reflects at most 1. "
            "If these are phases in degrees, pass numpy.exp(1j * numpy.radians(phases))"
        )


def _checked_states(states: Any) -> Tensor:
    if isinstance(states, list | tuple) and any(isinstance(x, str) for x in np.array(states, dtype=object).flat):
        states = np.vectorize(lambda x: _coefficient("each of states", x), [complex])(np.array(states, dtype=object))
    table = as_tensor("states", states).detach().to("cpu", torch.complex128, copy=True)
    if table.ndim not in (1, 2) or not table.numel() or table.shape[-1] > MAX_STATES:
        raise ValueError(
            f"states must have the shape [S] or [N, S], with 1 to {MAX_STATES} states, got {list(table.shape)}"
        )
    check_states(table.shape)
    if not table.isfinite().all():
        raise ValueError(f"states must be finite, but entry {(~table.isfinite()).nonzero()[0].tolist()} is not")
    return table


def _checked_groups(groups: Any) -> Tensor:
    if isinstance(groups, str | Path):
        groups = read_groups(groups)
    labels = as_tensor("groups", groups).cpu()
    if labels.ndim != 1 or labels.is_complex() or (labels != labels.long()).any():
        raise ValueError(f"groups must have the shape [N] and hold whole numbers, got the shape {list(labels.shape)}")
    if (labels < 0).any():
        raise ValueError(f"groups has the index {int(labels.min())}, which is out of range")
    return labels.to(torch.long, copy=True)
