"""Write channels, and other sets of arrays, in the formats that risnet reads."""

from collections.abc import Container, Mapping
from pathlib import Path

import numpy as np
import torch

from risnet.files.formats import EXTENSIONS
from risnet.files.variables import Contents
from risnet.support.atomic import atomic_write, save_tensors
from risnet.support.errors import damage_report
from risnet.support.limits import check_bytes
from risnet.surfaces.layout import ArrayLayout
from risnet.systems.downlink import Downlink
from risnet.systems.mimo import MimoDownlink
from risnet.systems.mimo_pairs import MimoChannel
from risnet.systems.system import AXIS_NAMES as NAMES_OF_AXES, System

DOWNLINK_MARK, MIMO_MARK, UNCERTAINTY = "risnet_downlink", "risnet_mimo", "risnet_uncertainty"
MIMO_PAIRS_MARK, COUPLED_MARK = "risnet_mimo_pairs", "risnet_coupled"
BATCH_AXES = "risnet_batch_axes"  # marks a file as ours, and survives MATLAB's reshaping
LAYOUT, AXIS_NAMES = "risnet_layout", "risnet_axis_names"


def version_of(variables: Container[str], has_times: bool = False) -> int:
    """Version 2 adds downlinks and estimates, which a reader of version 1 would take for exact pairs.

    Version 3 adds users with several antennas. Version 4 says which batch axes are draws or subcarriers, which an
    earlier reader would take for independent samples. Version 5 adds an axis of times. Version 6 adds mutual coupling,
    which an earlier reader would leave out, and pairs with several antennas.
    """
    if COUPLED_MARK in variables or MIMO_PAIRS_MARK in variables:
        return 6
    if AXIS_NAMES in variables:
        return 5 if has_times else 4
    if MIMO_MARK in variables:
        return 3
    return 2 if DOWNLINK_MARK in variables or UNCERTAINTY in variables else 1


def save_channel(channel: System, path: str | Path, overwrite: bool = False) -> None:
    """Write a channel as `.npz`, `.mat`, `.h5` or `.pt`, so that `load_channel(path)` returns it exactly."""
    tensors = {"cascaded": channel.cascaded} if channel.tx is None else {"tx": channel.tx, "rx": channel.rx}
    tensors |= {
        "direct": channel.direct,
        "power": channel.power,
        "noise": channel.noise,
        UNCERTAINTY: channel.uncertainty,
        "mutual_coupling": channel._coupling,
    }
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items() if tensor is not None}
    check_bytes("the channel", sum(array.nbytes for array in arrays.values()))
    marks = {BATCH_AXES: len(channel.batch_shape)} | ({DOWNLINK_MARK: 1} if isinstance(channel, Downlink) else {})
    marks |= {MIMO_MARK: 1} if isinstance(channel, MimoDownlink) else {}
    marks |= {MIMO_PAIRS_MARK: 1} if isinstance(channel, MimoChannel) else {}
    marks |= {} if channel.mutual_coupling is None else {COUPLED_MARK: 1}
    if channel.layout is not None:
        arrays[LAYOUT] = np.array(channel.layout.numbers)
    if channel.named_axes:
        arrays[AXIS_NAMES] = np.array(channel._axes)
    marks["format_version"] = version_of([*arrays, *marks], "time" in channel.named_axes)
    write_arrays(arrays | {name: np.array(mark) for name, mark in marks.items()}, Path(path), overwrite)


def read_layout(contents: Contents) -> ArrayLayout | None:
    """What `save_channel` has stored of the elements' layout, if anything."""
    if LAYOUT not in contents.variables:
        return None
    with damage_report("risnet's"):
        return ArrayLayout.of(contents.variables[LAYOUT].read().ravel().tolist())


def read_axis_names(contents: Contents) -> list[str]:
    """What `save_channel` has stored of the names of the batch axes, if anything."""
    if AXIS_NAMES not in contents.variables:
        return []
    with damage_report("risnet's"):
        return [NAMES_OF_AXES[int(code)] for code in contents.variables[AXIS_NAMES].read().ravel()]


def write_arrays(arrays: Mapping[str, np.ndarray], path: Path, overwrite: bool) -> None:
    """Write named arrays in the format of the path's extension."""
    extension = path.suffix.lower()
    if extension not in EXTENSIONS:
        raise ValueError(f"{path}: the extension '{path.suffix}' is none of {', '.join(EXTENSIONS)}")
    with atomic_write(path, overwrite) as temporary, temporary.open("w+b") as file:
        if extension == ".npz":
            np.savez(file, allow_pickle=False, **arrays)
        elif extension == ".mat":
            import scipy.io

            scipy.io.savemat(file, arrays)
        elif extension in (".pt", ".pth"):
            save_tensors({name: torch.tensor(array) for name, array in arrays.items()}, file)
        else:
            import h5py

            with h5py.File(file, "w") as root:
                root.update(arrays)
