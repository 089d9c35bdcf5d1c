"""Read a user's channel file, and never guess."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from risnet.channels.arrays import Array
from risnet.channels.channel import Channel
from risnet.channels.files.axes import LEVELS, MAIN, ORDER, Layout, resolve
from risnet.channels.files.formats import Contents, Variable, damage_report, open_contents
from risnet.channels.files.writing import BATCH_AXES, CHANNEL_VERSION
from risnet.channels.limits import check_bytes, check_size
from risnet.channels.units import PAPER_NOISE, PAPER_POWER

Name = str | Sequence[str] | None

PART_SUFFIXES = [(s + re, s + im) for s in ("_", ".", "") for re, im in (("real", "imag"), ("re", "im"))]
AUTHORS_NAMES = {"tx": "channel_tx", "rx": "channel_rx"}  # in the scripts that came with the paper


def load_channel(
    path: str | Path,
    tx: Name = None,
    rx: Name = None,
    *,
    cascaded: Name = None,
    direct: Name | bool = None,
    axes: str | Mapping[str, str] | None = None,
    conjugate_rx: bool = False,
    power: Array | str | None = None,
    noise: Array | str | None = None,
) -> Channel:
    """Read channels from a `.mat` (versions 5 to 7.3), `.npz`, `.h5` or `.pt` file.

    Args:
        path: the file.
        tx: the name of the transmitter-to-surface variable: "H_t", or "data.H_t" inside a struct, or a
            pair of names for its real and imaginary parts. By default "tx".
        rx: likewise, surface to receiver.
        cascaded: likewise, in place of `tx` and `rx`.
        direct: likewise. By default "direct", if the file has it; False leaves it out.
        axes: a word for each axis, such as "element user sample", as MATLAB or NumPy shows the shape.
            Cascaded and direct links have "receiver" and "transmitter" in place of "user". A string serves
            `tx` and `rx`, or `cascaded`; a dict gives one for each of "tx", "rx", "cascaded", "direct",
            "power" and "noise". It may be left out for risnet's own files, and for `.npz`, `.h5` and `.pt`
            files that use the default names and risnet's order.
        conjugate_rx: the file follows the convention gain = h_r^H diag(v) h_t.
        power: watts, or the name of a variable that holds watts. By default the variable "power", else 1.
        noise: likewise; by default the variable "noise", else 1e-13.

    Raises:
        ValueError: the file is damaged, too large or inconsistent, or can be read in more than one way.
            The message lists the variables and the `axes` value of each reading.
    """
    path = Path(path).expanduser()
    levels = {"power": power, "noise": noise}
    named = {"tx": tx, "rx": rx, "cascaded": cascaded, "direct": None if direct is True else direct}
    named |= {role: value if isinstance(value, str) or value is None else False for role, value in levels.items()}
    try:
        with open_contents(path) as contents:
            arrays = _read(contents, named, axes)
        if conjugate_rx:
            if "rx" not in arrays:
                raise ValueError("conjugate_rx needs per-hop channels, and these are cascaded")
            arrays["rx"] = arrays["rx"].conj()
        watts = [
            arrays.get(role, default) if value is None or isinstance(value, str) else value
            for (role, value), default in zip(levels.items(), (PAPER_POWER, PAPER_NOISE), strict=True)
        ]
        if "cascaded" in arrays:
            return Channel.from_cascaded(arrays["cascaded"], arrays.get("direct"), *watts)
        return Channel(arrays["tx"], arrays["rx"], arrays.get("direct"), *watts)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read(
    contents: Contents, named: Mapping[str, Name | bool], axes: str | Mapping[str, str] | None
) -> dict[str, np.ndarray]:
    """The variables by role, in our order."""
    batch_axes = _own_batch_axes(contents)
    try:
        sources = _choose(contents, named)
        variables = {role: _joined(contents, names) for role, names in sources.items()}
        check_bytes("the channel", sum(variable.bytes for variable in variables.values()))
        default_names = all(names == (role,) for role, names in sources.items() if role not in LEVELS)
        if batch_axes is None and not contents.matlab:
            batch_axes = 1
        shapes = {role: variable.shape for role, variable in variables.items()}
        layouts = resolve(shapes, axes, contents.matlab, batch_axes if default_names else None)
        main = next(iter(layouts.values()))
        check_size(main.users[0], main.sizes("element")[0])
    except ValueError as error:
        raise ValueError(f"{error}. The file holds {contents.listing()}") from error

    arrays = {}
    for role, variable in variables.items():
        with damage_report("the expected"):
            array = variable.read()
        arrays[role] = _aligned(layouts[role].arrange(array, role), role, main.sizes("sample"))
    _warn_of_doubts(contents, sources, main, arrays, skip_direct=named["direct"] is False)
    return arrays


def _own_batch_axes(contents: Contents) -> int | None:
    """How many sample axes the file has, if risnet wrote it."""
    marks = [contents.variables.get(name) for name in ("format_version", BATCH_AXES)]
    if not all(mark and mark.bytes == mark.item_bytes for mark in marks):
        return None
    with damage_report("risnet's"):
        version, batch_axes = (int(mark.read().item()) for mark in marks if mark)
    if version != CHANNEL_VERSION:
        raise ValueError(f"the file has format version {version}, and this risnet reads {CHANNEL_VERSION}; upgrade it")
    return min(batch_axes, 32)


def _choose(contents: Contents, named: Mapping[str, Name | bool]) -> dict[str, tuple[str, ...]]:
    """The variable, or the pair of variables, that plays each role."""
    if named["cascaded"] and (named["tx"] or named["rx"]):
        raise ValueError("name either tx and rx, or cascaded, but not both")
    sources = {}
    for role in ORDER:
        name = named[role]
        if name is None:
            found = _find(contents, role) or _find(contents, AUTHORS_NAMES.get(role, role))
        elif isinstance(name, bool):
            found = ()
        else:
            found = _find(contents, name) if isinstance(name, str) else tuple(name)
            if len(found) not in (1, 2) or not all(part in contents.variables for part in found):
                raise ValueError(f"there is no numeric variable {name!r} for {role}")
        if found:
            sources[role] = found
    per_hop = not named["cascaded"] and ("tx" in sources and "rx" in sources)
    if not per_hop and ("cascaded" not in sources or named["tx"] or named["rx"]):
        raise ValueError("name the variables that hold tx and rx, or cascaded")
    unused = ("cascaded",) if per_hop else ("tx", "rx")
    return {role: names for role, names in sources.items() if role not in unused}


def _find(contents: Contents, name: str) -> tuple[str, ...]:
    """The variable of that name, or its real and imaginary parts under a common suffix."""
    name = name.strip("/").replace("/", ".")
    if name in contents.variables:
        return (name,)
    pairs = [(name + real, name + imaginary) for real, imaginary in PART_SUFFIXES]
    return next((pair for pair in pairs if all(part in contents.variables for part in pair)), ())


def _joined(contents: Contents, names: tuple[str, ...]) -> Variable:
    if len(names) == 1:
        return contents.variables[names[0]]
    real, imaginary = (contents.variables[name] for name in names)
    if real.shape != imaginary.shape:
        raise ValueError(f"the real and imaginary parts {names[0]} and {names[1]} differ in shape")
    return Variable(real.shape, 2 * real.item_bytes, lambda: real.read() + 1j * imaginary.read())


def _aligned(array: np.ndarray, role: str, batch: tuple[int, ...]) -> np.ndarray:
    """The array with the channel's own sample axes, or with none if all samples share it."""
    rank = len(ORDER[role])
    samples, rest = array.shape[:-rank], array.shape[-rank:]
    shared = role not in MAIN and all(size == 1 for size in samples)
    return np.ascontiguousarray(array.reshape(rest if shared else batch + rest))


def _warn_of_doubts(
    contents: Contents,
    sources: Mapping[str, tuple[str, ...]],
    main: Layout,
    arrays: Mapping[str, np.ndarray],
    skip_direct: bool,
) -> None:
    """Point out what is valid, yet more often a mistake than not."""
    users, role = main.users[0], next(iter(sources))
    stored = contents.variables[sources[role][0]].shape
    doubts = []
    if contents.matlab and any(word != "sample" for word in main.words[len(stored) :]):
        doubts.append(
            f"{sources[role][0]} {list(stored)} is read as {list(main.shape)}, because MATLAB drops trailing axes; "
            "for a single drop, leave 'sample' out of axes"
        )
    if not np.iscomplexobj(arrays[role]):
        doubts.append(f"{sources[role][0]} is real; if its imaginary part is stored apart, name both as a pair")
    if "direct" not in sources and not skip_direct and users > 1:
        wanted = sorted(size for size in (*main.sizes("sample"), users, users) if size != 1)
        used = {name for names in sources.values() for name in names}
        doubts += [
            f"{name} has the shape of direct links but is not used; name it as direct, or set direct to False"
            for name, variable in contents.variables.items()
            if name not in used and sorted(size for size in variable.shape if size != 1) == wanted
        ]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=4)
