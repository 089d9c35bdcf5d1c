"""What is valid in a file, yet more often a mistake than not."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from risnet.files.axes import LEVELS, USERS, Reading
from risnet.files.roles import LOOKS_DIRECT, Name, Sources
from risnet.files.variables import Contents
from risnet.files.writing import UNCERTAINTY

LOOKS_LIKE = {"power": re.compile(r"^(?!.*noise).*power", re.IGNORECASE), "noise": re.compile(r"noise|sigma_?2", re.I)}


def likely_mistakes(
    contents: Contents, sources: Sources, reading: Reading, named: Mapping[str, Name | bool], guessed: bool
) -> Iterator[str]:
    """The warnings for a reading. `guessed` says that its axes were neither given nor written by risnet."""
    variables, role = contents.variables, next(iter(sources))
    name, layout = sources[role][0], reading[role]
    stored, users, elements = variables[name].shape, reading.size(*USERS), reading.size("element")
    if contents.matlab and any(word != "sample" for word in layout.words[len(stored) :]):
        yield (
            f"{name} {list(stored)} is read as {list(layout.shape)}, because MATLAB drops trailing axes; "
            "for a single drop, leave 'sample' out of axes"
        )
    if guessed and (users > elements or (elements == 1 and variables[name].size > 1)):
        yield f"{name} {list(stored)} is read as K={users} and N={elements}; if that is wrong, give axes"
    if len(sources[role]) == 1 and variables[name].dtype.kind != "c" and "part" not in layout.words:
        yield f"{name} is real; if its imaginary part is stored apart, name both as a pair"

    used = [variables[part] for parts in sources.values() for part in parts] + [variables.get(UNCERTAINTY)]
    unused = {name: x for name, x in variables.items() if not any(x is other for other in used)}
    if "direct" not in sources and named["direct"] is not False:
        square = (users, reading.size("antenna") if "antenna" in layout.order else users)
        shapes = [_long(square), _long((*reading.batch, *square))]
        for name, variable in unused.items():
            by_shape = _long(variable.shape) in shapes and (min(square) > 1 or variable.dtype.kind == "c")
            if by_shape or (LOOKS_DIRECT.search(name) and variable.dtype.kind in "fc"):
                sign = "shape" if by_shape else "name"
                yield f"{name} has the {sign} of direct links but is left out; name it as direct, or set that to False"
    for level in (level for level in LEVELS if level not in sources and named[level] is None):
        for name in (name for name, x in unused.items() if LOOKS_LIKE[level].search(name) and x.dtype.kind != "c"):
            yield f"{name} is not used, and the {level} is the default; name it as {level}, or give a value"


def _long(shape: tuple[int, ...]) -> list[int]:
    return sorted(size for size in shape if size != 1)


def refuse_decibels(contents: Contents, sources: Sources, arrays: Mapping[str, np.ndarray]) -> None:
    """A negative level is in dBm. So, most likely, is the other one, even if that negative one is not used."""
    levels = {role: arrays[role] for role in LEVELS if role in arrays and not in_dbm(sources[role][0])}
    unused = [contents.variables.get(role) for role in LEVELS if role not in arrays]
    others = [x.read() for x in unused if x is not None and x.size <= 2**16]
    if not levels or not any((values.real < 0).any() for values in (*levels.values(), *others)):
        return
    dbm = {role: float(values.real.flat[0]) for role, values in levels.items()}
    negative = [role for role, values in levels.items() if (values.real < 0).any()]
    raise ValueError(
        (f"{' and '.join(negative)} is negative" if negative else "another level in the file is negative")
        + f". Watts are expected, but {' and '.join(f'{role} = {value:g}' for role, value in dbm.items())} look like "
        + f"dBm. If so, pass {', '.join(f'{r}={10 ** (min(x, 300) / 10 - 3):g}' for r, x in dbm.items())} in Python, "
        + f"or {' '.join(f'data.{role}_dbm={value:g}' for role, value in dbm.items())} to a command"
    )


def in_dbm(name: str) -> bool:
    """Whether a level's name says that it is in dBm."""
    return bool(re.search(r"dbm(\.\w+)?$", name, re.IGNORECASE))
