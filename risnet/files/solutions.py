"""Write a solution for use outside risnet."""

from pathlib import Path

import numpy as np
from torch import Tensor

from risnet.files.rows import write_csv
from risnet.files.writing import write_arrays
from risnet.solution import Solution
from risnet.support.atomic import atomic_write
from risnet.support.checks import one_of
from risnet.surfaces.states import phase_index
from risnet.surfaces.surface import Surface

FORMATS = ("npz", "mat", "csv", "hex")
NEWER_PARTS = ("scattering", "transmission", "behind", "amplifier_noise")


def solution_format(path: Path) -> str:
    """The format that the path's extension asks for."""
    return one_of(f"the extension of {path}", path.suffix.lower()[1:], FORMATS)


def save_solution(solution: Solution, rates: Tensor, surface: Surface, path: Path, overwrite: bool = False) -> None:
    """Write the solution's parts and its `rates`. Where the surface has them, add each element's `m` and `label`.

    The format version is 1 if the phases say all, and 2 if there are also amplitudes or a precoder. It is 3
    where v is not all that the surface does, where channels share a setting, and for users with several antennas.
    It is 4 for pairs with several antennas, whose precoder has one more axis.
    """
    names = "v", "phase", "status", "iterations", "precoder", "state", *NEWER_PARTS
    tensors = {name: getattr(solution, name) for name in names}
    tensors["rates"], bits = rates, surface.bits
    if bits is not None:
        tensors["m"] = phase_index(solution.v, bits) if solution.state is None else solution.state
        tensors["state"] = tensors["m"]
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items() if tensor is not None}
    if "state" in arrays and (labels := surface.labels_of(arrays["state"])) is not None:
        arrays["label"] = labels
    if not np.allclose(np.abs(arrays["v"]), 1, atol=1e-5):
        arrays["amplitude"] = np.abs(arrays["v"])
    header = {"format_version": 2 if arrays.keys() & {"amplitude", "precoder"} else 1}
    is_mimo = "precoder" in arrays and arrays["precoder"].shape[-1] != rates.shape[-1]
    if is_mimo or arrays.keys() & set(NEWER_PARTS) or rates.shape[:-1] != solution.batch_shape:
        header["format_version"] = 3
    if "precoder" in arrays and solution.precoder_axes > 2:
        header["format_version"] = 4
    header |= {} if bits is None else {"bits": bits}
    if solution_format(path) == "csv":
        _write_rows(arrays, header, path, overwrite)
    else:
        write_arrays(arrays | {name: np.array(value) for name, value in header.items()}, path, overwrite)


def _write_rows(arrays: dict[str, np.ndarray], header: dict[str, int], path: Path, overwrite: bool) -> None:
    """A row for each setting. Where channels share it, the row has their mean rates, and all their precoders."""
    settings = arrays["status"].shape
    shared = tuple(axis for axis, size in enumerate(settings) if size != arrays["rates"].shape[axis])
    real = ("phase", "m", "amplitude", "state", "label", "behind", "amplifier_noise")
    columns = {"rate": arrays["rates"].mean(shared, keepdims=True)} | {
        name: arrays[name] for name in real if name in arrays
    }
    if "behind" in columns:
        columns["behind"] = columns["behind"].astype(int)
    for name in (name for name in ("precoder", "scattering", "transmission") if name in arrays):
        array = arrays[name]
        if name == "precoder" and shared:
            array = np.moveaxis(array, shared, range(len(settings) - len(shared), len(settings)))
            array = array.reshape(*settings, -1, *array.shape[len(settings) :])
        columns |= {f"{name}_re": array.real, f"{name}_im": array.imag}
    rows = [
        {"sample": sample, **header, "status": arrays["status"][index]}
        | {
            "_".join([name, *map(str, place)]): value
            for name, array in columns.items()
            for place, value in np.ndenumerate(array[index])
        }
        for sample, index in enumerate(np.ndindex(arrays["status"].shape))
    ]
    write_csv(rows, path, overwrite)


def check_hex(surface: Surface) -> None:
    """Refuse a surface whose settings `save_hex` cannot write."""
    codes = surface.labels is not None and surface.labels.dtype.kind in "iu" and surface.labels.min() >= 0
    if surface.state_count != 2 and not codes:
        raise ValueError(
            "format=hex has one bit an element, so it needs bits=1 or two surface.states. "
            "More states need whole numbers as their labels"
        )


def save_hex(solution: Solution, surface: Surface, order: np.ndarray, path: Path, overwrite: bool = False) -> None:
    """Write a line for each sample, with the elements in `order`.

    Two states take one bit an element, and zeros fill the last digit. Of more states, each element's label is
    written, in as many digits as the largest label needs.
    """
    state = (phase_index(solution.v, surface.bits or 1) if solution.state is None else solution.state).numpy(force=True)
    labels = surface.labels_of(state)
    if surface.state_count == 2:
        if labels is not None and set(np.unique(np.asarray(surface.labels))) == {0, 1}:
            state = labels.astype(int)
        rows = state.reshape(-1, len(order))[:, order]
        lines = [np.packbits(row).tobytes().hex().upper()[: -(-len(row) // 4)] for row in rows]
    else:
        rows = np.asarray(labels).reshape(-1, len(order))[:, order]
        digits = len(f"{np.asarray(surface.labels).max():X}")
        lines = ["".join(f"{code:0{digits}X}" for code in row) for row in rows]
    with atomic_write(path, overwrite) as temporary:
        temporary.write_text("".join(f"{line}\n" for line in lines), encoding="ascii")
