"""The scattering parameters of a Touchstone file, through scikit-rf."""

import io
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from risnet.support.checks import number
from risnet.support.errors import FormatError, damage_report, warn
from risnet.tables.text import decode
from risnet.tables.titles import parameter_in

EXTENSION = re.compile(r"\.([syz]\d+p|ts)", re.IGNORECASE)
OPTION_LINE = re.compile(r"^[ \t]*#([^!\r\n]*)", re.MULTILINE)
RESISTANCES = re.compile(r"\br\s+(\S+(\s+[\d.]\S*)*)")
VERSION = re.compile(r"^\s*\[version\]", re.IGNORECASE | re.MULTILINE)
TRIANGULAR = re.compile(r"^\s*\[matrix format\]\s*(lower|upper)", re.IGNORECASE | re.MULTILINE)
INFORMATION = re.compile(r"(?ims)^[ \t]*\[begin information\].*?^[ \t]*\[end information\]")
OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))  # each begins with its default


class Reflection(NamedTuple):
    frequencies: np.ndarray  # in Hz
    values: np.ndarray
    ohms: complex  # the reference impedance


def read_touchstone(path: Path, parameter: str | None) -> Reflection:
    """`parameter`, such as "S11", may be None for a file of one port."""
    frequencies, matrices, ohms, _ = _network(path)
    ports = matrices.shape[1]
    if parameter is None and ports > 1:
        raise FormatError(
            f"the file has {ports} ports; say which is reflected, as in parameter='S11' (surface.parameter=S11)"
        )
    match = re.fullmatch(r"S(\d)(\d)|[Ss]_?(\d+),(\d+)", parameter_in(parameter or "S11") or "")
    place = [int(port) - 1 for port in match.groups() if port] if match else [-1]
    if not all(0 <= port < ports for port in place):
        raise FormatError(f"parameter={parameter!r} is none of the file's, which are S11 to S{ports}{ports}")
    return Reflection(frequencies, matrices[:, place[0], place[1]], complex(ohms[0, place[1]]))


def read_scattering(path: Path, frequency: float | None) -> np.ndarray:
    """The matrix `[P, P]` at a `frequency` in Hz, which is interpolated. A file of one frequency needs none."""
    frequencies, matrices, ohms, kind = _network(path)
    low, high = frequencies.min(), frequencies.max()
    band = f"{low:g} Hz" if low == high else f"{low:g} to {high:g} Hz"
    if frequency is None and low != high:
        raise FormatError(f"the file covers {band}; say which frequency, in Hz")
    wanted = low if frequency is None else number("frequency, in Hz,", frequency, 0)
    if not low * (1 - 1e-9) <= wanted <= high * (1 + 1e-9):
        raise FormatError(f"frequency={wanted:g} is outside the file's {band}; it must be in Hz")
    here = ohms[np.abs(frequencies - wanted).argmin()]
    if kind != "s":  # impedances and admittances have no reference of their own
        matrices = _at_50_ohms(matrices, ohms.real)
    elif not np.allclose(here, 50):
        listed = " and ".join(dict.fromkeys(f"{x if x.imag else x.real:.4g}" for x in here))
        warn(f"{path} refers its ports to {listed} ohms at {wanted:g} Hz, so v and the hops must refer to the same")
    order = frequencies.argsort()
    place = np.interp(wanted, frequencies[order], np.arange(len(order)))
    below, above = matrices[order[math.floor(place)]], matrices[order[math.ceil(place)]]
    if (
        place % 1 > 1e-6
        and place % 1 < 1 - 1e-6
        and np.linalg.norm(above - below) > 0.5 * np.linalg.norm(above + below) / 2
    ):
        warn(f"{path} changes much between the two frequencies around {wanted:g} Hz, so interpolating is only rough")
    return np.asarray(below + (place % 1) * (above - below))


def _at_50_ohms(matrices: np.ndarray, ohms: np.ndarray) -> np.ndarray:
    """(S - G) inv(I - G S), scaled to the new waves, where G is what 50 ohms reflect at each port's reference."""
    reflected = (50 - ohms) / (50 + ohms)
    one, scale = np.eye(ohms.shape[1]), np.sqrt(1 - reflected**2)
    moved = (matrices - reflected[..., None] * one) @ np.linalg.inv(one - reflected[..., None] * matrices)
    return np.asarray(moved * scale[:, None] / scale[..., None])


def _network(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """The frequencies, the scattering matrices `[F, P, P]`, their references `[F, P]`, and the file's kind."""
    from skrf.io import Touchstone  # skrf.Network would first try to unpickle the file

    text = INFORMATION.sub("", decode(path.read_bytes()).replace("\N{MINUS SIGN}", "-"))
    if TRIANGULAR.search(text):  # then the order means nothing, but scikit-rf would read past the data
        text = text.replace("21_12", "12_21")
    line = OPTION_LINE.search(text)
    unit, kind, form, *ohms = _options(line[1] if line else "")
    if kind in ("g", "h"):
        raise FormatError(f"the file holds {kind.upper()} parameters; save it with S, Y or Z parameters")
    # Version 1 holds Y and Z over the reference. scikit-rf scales Y the wrong way, so it is told to convert nothing.
    is_normalized = kind != "s" and not VERSION.search(text)
    whole_line = f"# {unit} {'s' if is_normalized else kind} {form} r {ohms[0]}"
    file = io.StringIO(OPTION_LINE.sub(whole_line, text, count=1), newline=None)
    file.name = re.sub(r"\.[yz](\d+p)$", r".s\1", path.name, flags=re.IGNORECASE)
    with damage_report("Touchstone"):
        network = Touchstone(file)
        frequencies, matrices = network.get_sparameter_arrays()
        references = np.broadcast_to(network.z0 if len(ohms) == 1 else np.array(ohms, float), matrices.shape[:2])
        if is_normalized:
            one = np.eye(matrices.shape[1])
            matrices = np.linalg.solve(matrices + one, matrices - one) * (1 if kind == "z" else -1)
    if not len(frequencies):
        raise FormatError("the file holds no measurements")
    return frequencies, matrices, references, kind


def _options(line: str) -> list[str]:
    """The unit, the kind of parameter, its form, and one resistance or one a port. They may come in any order."""
    resistances = RESISTANCES.search(line.lower())
    given = RESISTANCES.sub("", line.lower()).split()
    if unknown := [word for word in given if not any(word in choices for choices in OPTIONS)]:
        raise FormatError(f"the option line has {unknown[0]!r}, so the file is not in Touchstone format")
    chosen = [next((word for word in given if word in choices), choices[0]) for choices in OPTIONS]
    return [*chosen, *(resistances[1].split() if resistances else ["50"])]
