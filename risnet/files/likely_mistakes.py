"""What is valid in a file, yet more often a mistake than not."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import chain, product

import numpy as np

from risnet.files.axes import LEVELS, USERS, Reading
from risnet.files.coupling import ROLE as COUPLING, coupling_left_out
from risnet.files.roles import LOOKS_DIRECT, Name, Sources
from risnet.files.variables import Contents, Variable
from risnet.files.writing import UNCERTAINTY

# A level's name, without the struct that holds it. Any other name that ends in dBm may be either.
LOOKS_LIKE = {
    "noise": re.compile(r"noise|sigma|^(n_?0?|p_?n)_?(dbm?|m?w|lin\w*)?$(?<!^n)", re.IGNORECASE),
    "power": re.compile(
        r"pow|pwr|^(p|p_?(t|tx|max|tot\w*|bs|ap|t_?max)|tx_?p)_?(dbm?|m?w|lin\w*)?$|dbm$", re.IGNORECASE
    ),
}


def likely_mistakes(
    contents: Contents,
    sources: Sources,
    variables: Mapping[str, Variable],
    reading: Reading,
    named: Mapping[str, Name | bool],
    guessed: bool,
) -> Iterator[str]:
    """The warnings for a reading of the `variables`, by role. `guessed` says that nothing gave its axes."""
    role = next(iter(sources))
    name, layout, hop = sources[role][0], reading[role], variables[role]
    stored, users, elements = hop.shape, reading.size(*USERS), reading.size("element")
    if contents.matlab and any(word != "sample" for word in layout.words[len(stored) :]):
        yield (
            f"{name} {list(stored)} is read as {list(layout.shape)}, because MATLAB drops trailing axes; "
            "for a single drop, leave 'sample' out of axes"
        )
    if guessed and (users > elements or (elements == 1 and hop.size > 1)):
        yield f"{name} {list(stored)} is read as K={users} and N={elements}; if that is wrong, give axes"
    yield from _samples_taken_for_terminals(sources, variables, reading)
    if hop.dtype.kind != "c" and "part" not in layout.words:
        yield f"{name} is real; if its imaginary part is stored apart, name both as a pair"

    every = contents.variables
    used = [every[part] for parts in sources.values() for part in parts] + [every.get(UNCERTAINTY)]
    unused = {name: x for name, x in every.items() if not any(x is y for y in used) and not name.startswith("risnet_")}
    if "direct" not in sources and named["direct"] is not False:
        yield from _direct_links_left_out(unused, reading)
    if named.get(COUPLING) is None and COUPLING not in sources:
        yield from coupling_left_out({name: variable.shape for name, variable in unused.items()}, elements)
    for name, variable in unused.items():
        own_name = re.sub(r"\.(npy|csv|txt|tsv|mat)$", "", name).rpartition(".")[2]
        level = next((level for level, look in LOOKS_LIKE.items() if look.search(own_name)), None)
        if level and level not in sources and named[level] is None and variable.dtype.kind != "c":
            yield f"{name} is not used, and the {level} is the default; name it as {level}, or give a value"


def _samples_taken_for_terminals(
    sources: Sources, variables: Mapping[str, Variable], reading: Reading
) -> Iterator[str]:
    """One user's hop may lack the users' axis. Then its samples fit the words just as well."""
    for role in (role for role in ("tx", "rx") if role in reading):
        layout, stored = reading[role], variables[role].shape
        lacks_samples = "sample" in layout.words and len(stored) < len(layout.words) and not layout.samples
        for word in (word for word in layout.order[:-1] if lacks_samples and 1 < layout.size(word) in reading.batch):
            other = " ".join("sample" if each == word else each for each in layout.words if each != "sample")
            yield (
                f"{sources[role][0]} {list(stored)} is read as {layout.size(word)} {word}s that all samples share. "
                f"If it is one {word} in {layout.size(word)} samples, give axes={{'{role}': '{other}', ...}}"
            )


def _direct_links_left_out(unused: Mapping[str, Variable], reading: Reading) -> Iterator[str]:
    """Direct links may lack any of the batch axes, or be flattened."""
    users, order = reading.size(*USERS), next(iter(reading.values())).order  # that of tx, or of the cascaded links
    are_pairs = "antenna" not in order or "transmitter" in order or ("tx" in reading and "user" in order)
    own = users, users if are_pairs else 1, reading.size("user_antenna"), reading.size("antenna")
    batches = product([(), reading.batch], *([(), (size,)] for size in reading.named.values()))
    shapes = [_long((*chain(*batch), *sizes)) for batch in batches for sizes in (own, [math.prod(own)])]
    for name, variable in unused.items():
        is_matrix = len(_long(own)) > 1 and all(size in variable.shape for size in _long(own))
        by_shape = _long(variable.shape) in shapes and (is_matrix or variable.dtype.kind == "c")
        if by_shape or (LOOKS_DIRECT.search(name) and variable.dtype.kind in "fc"):
            sign = "shape" if by_shape else "name"
            yield f"{name} has the {sign} of direct links but is left out; name it as direct, or set that to False"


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
