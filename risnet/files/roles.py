"""Which of a file's variables plays which role."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from risnet.files.axes import LEVELS, PAIR_AXES
from risnet.files.variables import Contents, Variable

Name: TypeAlias = str | Sequence[str] | None
Sources = dict[str, tuple[str, ...]]  # by role: a variable's name, or those of its real and imaginary parts

PART_SUFFIXES = [(s + re, s + im) for s in ("_", ".", "") for re, im in (("real", "imag"), ("re", "im"))]
USUAL_NAMES = {"tx": ("channel_tx",), "rx": ("channel_rx",), "power": ("power_dbm",), "noise": ("noise_dbm",)}
LOOKS_DIRECT = re.compile(r"(^|\.)(h_?d|h_?dir\w*|\w*direct\w*)(\.|$)", re.IGNORECASE)


def choose(contents: Contents, named: Mapping[str, Name | bool]) -> Sources:
    """`named` has for each role a name, None for the usual ones, True to insist on those, or False for none."""
    if named["cascaded"] and (named["tx"] or named["rx"]):
        raise ValueError("name either tx and rx, or cascaded, but not both")
    sources: Sources = {}
    for role in PAIR_AXES:
        name = named[role]
        if name is None or name is True:
            found = usual_parts(contents, role, beside=next(iter(sources.values()), ("",))[0])
            if name and not found:
                raise ValueError(f"{role} is true, but there is no variable '{role}'; give its name")
        else:
            found = () if name is False else named_parts(contents, role, name)
        if found:
            sources[role] = found
    per_hop = not named["cascaded"] and ("tx" in sources and "rx" in sources)
    if not per_hop and ("cascaded" not in sources or named["tx"] or named["rx"]):
        raise ValueError("name the variables that hold tx and rx, or cascaded; for files apart, give their directory")
    unused = ("cascaded",) if per_hop else ("tx", "rx")
    return {role: names for role, names in sources.items() if role not in unused}


def is_wanted(file: str, named: Mapping[str, Name | bool]) -> bool:
    """Whether a file of a directory could play a role."""
    given = given_names(named)
    usual = [*PAIR_AXES, "mutual_coupling", *(name for names in USUAL_NAMES.values() for name in names)]
    stem = file.rpartition(".")[0]
    return any(stem.lower().startswith(name) for name in usual) or bool(
        LOOKS_DIRECT.search(file) or any(name.startswith(stem) or stem.startswith(name) for name in given)
    )


def given_names(named: Mapping[str, Name | bool]) -> list[str]:
    """Every variable that the user has named."""
    return [part for name in named.values() if not isinstance(name, bool | None) for part in _parts(name)]


def _parts(name: str | Sequence[str]) -> tuple[str, ...]:
    names = name if isinstance(name, list | tuple) else [name]
    return tuple(str(part).strip("/").replace("/", ".") for part in names)


def named_parts(contents: Contents, role: str, name: str | Sequence[str]) -> tuple[str, ...]:
    """The variable of that name, or its real and imaginary parts; else a ValueError."""
    parts = _parts(name)
    found = _find(contents, parts[0]) or parts if len(parts) == 1 else parts
    for part in found:
        if isinstance(instead := contents.found.get(part), str):
            raise ValueError(f"{part}, named as {role}, is {instead}")
    if len(found) not in (1, 2) or not all(part in contents.variables for part in found):
        raise ValueError(f"there is no numeric variable {name!r} for {role}")
    return found


def usual_parts(contents: Contents, role: str, beside: str) -> tuple[str, ...]:
    """Look in the struct of the hop `beside`, then outward."""
    spelled = {name.lower(): name for name in contents.found} if role in LEVELS else {}
    structs = beside.split(".")[:-1]
    for depth in range(len(structs), -1, -1):
        for usual in (role, *USUAL_NAMES.get(role, ())):
            name = ".".join([*structs[:depth], usual])
            name = name if name in contents.found else spelled.get(name.lower(), name)
            if _find(contents, name) or contents.found.get(name, "empty") != "empty":
                return named_parts(contents, role, name)
    return ()


def _find(contents: Contents, name: str) -> tuple[str, ...]:
    """The variable of that name, or its real and imaginary parts under a common suffix."""
    options = [(name,), *((name + real, name + imaginary) for real, imaginary in PART_SUFFIXES)]
    return next((names for names in options if all(isinstance(contents.found.get(n), Variable) for n in names)), ())


def joined(contents: Contents, names: tuple[str, ...]) -> Variable:
    """The one variable that a role's names make."""
    real, *others = (contents.variables[name] for name in names)
    if not others:
        return real
    if real.shape != others[0].shape:
        raise ValueError(f"the real and imaginary parts {names[0]} and {names[1]} differ in shape")
    dtype = (np.zeros(1, real.dtype) + 1j * np.zeros(1, others[0].dtype)).dtype
    return Variable(real.shape, dtype, lambda: real.read() + 1j * others[0].read())
