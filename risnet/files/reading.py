"""Read a user's channel file, and never guess."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from risnet.files.axes import (
    DOWNLINK_AXES,
    GRID,
    LEVELS,
    MAIN,
    MIMO_AXES,
    MIMO_PAIR_AXES,
    PAIR_AXES,
    SAMPLES,
    USERS,
    Axes,
    DisagreementError,
    Order,
    Reading,
    are_pairs_with_arrays,
    resolve,
    unflattened,
)
from risnet.files.coupling import ROLE as COUPLING, coupling_sources, from_touchstone, from_variable, is_touchstone
from risnet.files.formats import open_contents
from risnet.files.likely_mistakes import in_dbm, likely_mistakes, refuse_decibels
from risnet.files.roles import Name, choose, given_names, is_wanted, joined
from risnet.files.variables import Contents, Variable
from risnet.files.writing import (
    BATCH_AXES,
    DOWNLINK_MARK,
    MIMO_MARK,
    MIMO_PAIRS_MARK,
    UNCERTAINTY,
    read_axis_names,
    read_layout,
    version_of,
)
from risnet.support.arrays import Array
from risnet.support.checks import flag, one_of, whole
from risnet.support.errors import damage_report, tell, warn
from risnet.support.limits import check_bytes, check_size
from risnet.support.units import PAPER_NOISE, PAPER_POWER
from risnet.systems.channel import Channel
from risnet.systems.downlink import Downlink
from risnet.systems.mimo import MimoDownlink
from risnet.systems.mimo_pairs import MimoChannel

ORDERS = {Channel: PAIR_AXES, Downlink: DOWNLINK_AXES, MimoDownlink: MIMO_AXES, MimoChannel: MIMO_PAIR_AXES}
ARRAYS = ". For pairs with several antennas, give axes='sample user antenna user_antenna element' and downlink=False"
FLATTENED = (
    ". If one axis holds a flattened matrix, put the word that runs fastest last, and give sizes={'element': 64, ...}"
)


def load_channel(
    path: str | Path,
    tx: Name = None,
    rx: Name = None,
    *,
    cascaded: Name = None,
    direct: Name | bool = None,
    axes: Axes = None,
    conjugate_rx: bool = False,
    power: Array | str | None = None,
    noise: Array | str | None = None,
    downlink: bool | None = None,
    conjugate_direct: bool | None = None,
    sizes: Mapping[str, int] | None = None,
    mutual_coupling: Name | Path | bool = None,
    frequency: float | None = None,
) -> Any:
    """Read a channel or a downlink from a MATLAB, Octave, NumPy, HDF5 or PyTorch file, or from a directory.

    Args:
        path: the file; or a directory, whose files (also `.npy` and CSV) are then the variables.
        tx: the name of the transmitter-to-surface variable: "H_t", or "data.H_t" inside a struct, or "sites{3}.H_t"
            inside one cell, counted from 1; or a pair of names for its real and imaginary parts. By default "tx".
        rx: the name of the surface-to-receiver variable, in the same forms.
        cascaded: the name of the cascaded links, in place of `tx` and `rx`.
        direct: the name of the direct links. By default "direct", if the file has it. True insists on that
            variable, and False leaves it out.
        axes: a word for each axis, such as "element user sample", as MATLAB or NumPy shows the shape.
            Cascaded and direct links have "receiver" and "transmitter" in place of "user". A string serves
            `tx` and `rx`, or `cascaded`; a dict gives one for each of "tx", "rx", "cascaded", "direct",
            "power" and "noise". "draw", "time" and "subcarrier" are sample axes too, the last of the batch; a
            variable may lack them. "user_antenna" makes a `MimoDownlink`. Both "user" and "antenna" on `tx` make a
            `MimoChannel`, in a dict or with `downlink=False`.
            It may be left out for risnet's own files, and for files other than MATLAB's that
            use the default names and risnet's order.
        conjugate_rx: the file follows the convention gain = h_r^H diag(v) h_t.
        power: watts, or a variable's name. By default the variable "power" or "power_dbm", else 1. A variable
            holds watts unless its name ends in "dbm".
        noise: the noise in the same forms. By default the variable "noise" or "noise_dbm", else 1e-13.
        downlink: whether `tx` is from a base station's antennas. By default it is if `axes` has the word
            "antenna", or if risnet wrote the file from a `Downlink`.
        conjugate_direct: the direct links are conjugated too, as in (h_r^H diag(v) G + h_d^H) w. With `conjugate_rx`
            and direct links, leaving this unsaid brings a warning.
        sizes: by word, such as {"antenna": 6, "element": 12}. They are needed where one axis of a variable holds a
            flattened matrix. Of its words in `axes`, the last runs fastest: MATLAB's N x M is "antenna element".
        mutual_coupling: the name of the elements' scattering matrix, as for `direct`; or the path of a Touchstone file
            with a port for each element.
        frequency: in Hz, at which that file is read.

    Raises:
        ValueError: the file is damaged, too large or inconsistent, or can be read in more than one way.
            The message lists the variables and the `axes` value of each reading.
    """
    path, conjugate_rx = Path(path).expanduser(), flag("conjugate_rx", conjugate_rx)
    downlink = None if downlink is None else flag("downlink", downlink)
    levels = {"power": power, "noise": noise}
    names = {"tx": tx, "rx": rx, "cascaded": cascaded, "direct": direct}
    named = {role: str(name) if type(name) is int else name for role, name in names.items()}  # an item of a tuple
    named |= {role: value if isinstance(value, str) or value is None else False for role, value in levels.items()}
    in_a_file = is_touchstone(mutual_coupling)
    if frequency is not None and not in_a_file:
        raise ValueError("frequency says where to read a Touchstone file, so mutual_coupling must be the path of one")
    named[COUPLING] = False if in_a_file else cast(Name, mutual_coupling)
    try:
        with open_contents(path, lambda file: is_wanted(file, named)) as contents:
            system, arrays, axis_names = _read(
                contents.with_cells(given_names(named)), named, axes, downlink, _checked(sizes)
            )
            layout = read_layout(contents)
        if in_a_file:
            arrays[COUPLING] = from_touchstone(cast(str, mutual_coupling), path, frequency)
        arrays = _conjugated(arrays, conjugate_rx, conjugate_direct)
        watts = [
            arrays.get(role, default) if value is None or isinstance(value, str) else value
            for (role, value), default in zip(levels.items(), (PAPER_POWER, PAPER_NOISE), strict=True)
        ]
        if "cascaded" in arrays:
            channel = system.from_cascaded(arrays["cascaded"], arrays.get("direct"), *watts)
        else:
            channel = system(arrays["tx"], arrays["rx"], arrays.get("direct"), *watts)
        channel = channel.with_axes(*axis_names)
        channel = channel.with_mutual_coupling(arrays[COUPLING]) if COUPLING in arrays else channel
        channel = channel if layout is None else channel.with_layout(*layout)
        if UNCERTAINTY in arrays:
            return channel.with_uncertainty(arrays[UNCERTAINTY].reshape(*channel.noise.shape, channel.senders))
        return channel
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _checked(sizes: Any) -> dict[str, int]:
    if not isinstance(sizes, Mapping | None):
        raise ValueError(f"sizes must be a dict such as {{'antenna': 6, 'element': 12}}, got {sizes!r}")
    words = dict.fromkeys([*SAMPLES, *GRID, *USERS, *MIMO_AXES["cascaded"]])
    return {one_of("a key of sizes", word, words): whole(f"sizes[{word!r}]", x, 1) for word, x in (sizes or {}).items()}


def _conjugated(arrays: dict[str, np.ndarray], rx: bool, direct: bool | None) -> dict[str, np.ndarray]:
    if rx and "rx" not in arrays:
        raise ValueError("conjugate_rx needs per-hop channels, and these are cascaded")
    if rx and direct is None and "direct" in arrays:
        warn(
            "conjugate_rx leaves the direct links as they are. If the convention is (h_r^H diag(v) G + h_d^H) w, pass "
            "conjugate_direct=True (data.conjugate_direct=true); and if it is not, conjugate_direct=False"
        )
    wanted = {"rx": rx, "direct": direct is not None and flag("conjugate_direct", direct)}
    if wanted["direct"] and "direct" not in arrays:
        raise ValueError("conjugate_direct is true, but no direct links are read; name them as direct")
    return {role: array.conj() if wanted.get(role) else array for role, array in arrays.items()}


def _read(
    contents: Contents, named: Mapping[str, Name | bool], axes: Axes, downlink: bool | None, sizes: Mapping[str, int]
) -> tuple[Any, dict[str, np.ndarray], list[str]]:
    """The kind of system, its variables by role in our order and in watts, and the names of its last batch axes."""
    own_axes, marked, coupling_axes = _own_batch_axes(contents), DOWNLINK_MARK in contents.found, None
    if isinstance(axes, Mapping) and COUPLING in axes:
        coupling_axes, axes = axes[COUPLING], {role: text for role, text in axes.items() if role != COUPLING} or None
    system = _system_of(contents, axes, downlink)
    try:
        if own_axes is not None and marked != issubclass(system, Downlink):
            raise ValueError(f"risnet wrote this file from {'a downlink' if marked else 'pairs'}")
        sources = choose(contents, named)
        variables = {role: joined(contents, names) for role, names in sources.items()}
        variables = {role: _unflattened(role, x, axes, sizes) for role, x in variables.items()}
        default_names = all(names[0].split(".")[0] == role for role, names in sources.items() if role not in LEVELS)
        default_axes = own_axes if own_axes is not None or contents.matlab else 1
        reading = _resolve(variables, axes, ORDERS[system], contents.matlab, default_axes if default_names else None)
        _check_sizes(reading, sizes)
        check_bytes("the channel", _bytes_in_memory(variables, reading))
        check_size(reading.size(*USERS), reading.size("element"), reading.size("antenna"))
        coupled = coupling_sources(contents, named[COUPLING], beside=next(iter(sources.values()))[0])
        if coupling_axes is not None and not coupled:
            raise ValueError(f"axes has an entry for '{COUPLING}', but no such variable is read")
        coupling = _coupling(contents, coupled, reading, coupling_axes, own_axes) if coupled else None
    except ValueError as error:
        raise ValueError(f"{error}. The file holds {contents.listing()}") from error

    with damage_report("the expected"):
        arrays = {
            role: reading[role].arrange(variable.read(), reading.batch, reading.named)
            for role, variable in variables.items()
        }
        if UNCERTAINTY in contents.variables:
            arrays[UNCERTAINTY] = contents.variables[UNCERTAINTY].read()
    refuse_decibels(contents, sources, arrays)
    arrays |= {role: 10 ** (arrays[role] / 10 - 3) for role in LEVELS if role in arrays and in_dbm(sources[role][0])}
    if coupling is not None:
        arrays[COUPLING], sources[COUPLING] = coupling, coupled
    for warning in likely_mistakes(contents, sources, variables, reading, named, axes is None and own_axes is None):
        warn(warning)
    return system, arrays, list(reading.named) or read_axis_names(contents)


def _system_of(contents: Contents, axes: Axes, downlink: bool | None) -> Any:
    if (MIMO_PAIRS_MARK in contents.found and not downlink) or are_pairs_with_arrays(axes, downlink):
        return MimoChannel
    is_downlink = DOWNLINK_MARK in contents.found or "antenna" in str(axes).lower() if downlink is None else downlink
    is_mimo = is_downlink and (MIMO_MARK in contents.found or "user_antenna" in str(axes).lower())
    return MimoDownlink if is_mimo else Downlink if is_downlink else Channel


def _coupling(
    contents: Contents, names: tuple[str, ...], reading: Reading, axes: str | None, own_axes: int | None
) -> np.ndarray:
    """Our own files hold one matrix, or one for each channel in the channels' order."""
    shape = joined(contents, names).shape
    if own_axes is not None and axes is None and len(shape) > 2:
        axes = "sample " * (len(shape) - 2) + "element element"
    return from_variable(contents, names, reading, axes)


def _unflattened(role: str, variable: Variable, axes: Axes, sizes: Mapping[str, int]) -> Variable:
    text = axes.get(role) if isinstance(axes, Mapping) else axes if role in MAIN else None
    known = dict.fromkeys(("receiver", "transmitter"), sizes.get("user", 0)) | dict(sizes)
    shape = unflattened(variable.shape, str(text or ""), known)
    if shape == variable.shape:
        return variable
    tell("sizes", {f"{role} {list(variable.shape)}": f"'{text}' {list(shape)}, whose last word runs fastest"})
    return Variable(shape, variable.dtype, lambda: variable.read().reshape(shape))


def _check_sizes(reading: Reading, sizes: Mapping[str, int]) -> None:
    for word, size in sizes.items():
        found = {math.prod(layout.sizes(word)) for layout in reading.values() if word in layout.words}
        if size not in (found or {reading.size(*USERS) if word in USERS else reading.size(word)}):
            raise ValueError(f"sizes says that '{word}' has the size {size}, but the variables do not have that")


def _resolve(variables: Mapping[str, Variable], axes: Axes, order: Order, *form: Any) -> Reading:
    shapes = {role: variable.shape for role, variable in variables.items()}
    try:
        return resolve(shapes, axes, order, *form)
    except DisagreementError as error:
        if order is PAIR_AXES and len(shapes.get("direct", ())) == len(shapes.get("tx", ())) + 1 >= 4:
            raise ValueError(f"{error}{ARRAYS}") from None
        if order is not PAIR_AXES:
            raise ValueError(f"{error}{FLATTENED}") from None
        try:
            resolve(shapes, axes, DOWNLINK_AXES, *form)
        except DisagreementError:
            raise ValueError(f"{error}{FLATTENED}") from None
        except ValueError:  # several readings fit
            pass
        raise ValueError(
            f"{error}. They look like a downlink from a base station with several antennas; if so, pass "
            "downlink=True (data.downlink=true), or use the word 'antenna' in axes"
        ) from None


def _bytes_in_memory(variables: Mapping[str, Variable], reading: Reading) -> int:
    """Whatever the file stores, the gains become complex numbers of one precision, and the levels doubles."""
    gains = {role: variable for role, variable in variables.items() if role not in LEVELS}
    split = {role for role in gains if "part" in reading[role].words}
    double = any(
        x.dtype.itemsize >= {"f": 8, "c": 16}.get(x.dtype.kind, 0 if role in split else 99) for role, x in gains.items()
    )
    entries = sum(variable.size // (1 + (role in split)) for role, variable in gains.items())
    if reading.named:  # a variable that lacks such an axis is repeated along it
        own = (math.prod(map(reading[role].size, reading[role].order)) for role in gains)
        entries = math.prod((*reading.batch, *reading.named.values())) * sum(own)
    return entries * (16 if double else 8) + sum(8 * variables[role].size for role in LEVELS if role in variables)


def _own_batch_axes(contents: Contents) -> int | None:
    """How many sample axes the file has, if risnet wrote it."""
    marks = [contents.variables.get(name) for name in ("format_version", BATCH_AXES)]
    if not all(mark and mark.size == 1 for mark in marks):
        return None
    with damage_report("risnet's"):
        version, batch_axes = (int(mark.read().item()) for mark in marks if mark)
    if version != version_of(contents.found, "time" in read_axis_names(contents)):
        raise ValueError(f"the file has format version {version} in a form that this risnet does not know; upgrade it")
    return min(batch_axes, 32)


def holds(path: Path, mark: str) -> bool:
    """Whether this is a file that risnet wrote with that mark, such as a downlink's."""
    try:
        with open_contents(path, lambda file: False) as contents:
            return mark in contents.found
    except (ValueError, OSError):  # reading it will say why
        return False
