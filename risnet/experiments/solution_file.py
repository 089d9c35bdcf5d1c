"""Write a solution for use outside risnet."""

from pathlib import Path

import numpy as np
from torch import Tensor

from risnet.channels.elements import phase_index
from risnet.channels.files.atomic import atomic_write
from risnet.channels.files.writing import write_arrays
from risnet.checks import one_of
from risnet.experiments.tables import write_csv
from risnet.solvers.solution import Solution

FORMATS = ("npz", "mat", "csv", "hex")
CORNERS = ("top_left", "top_right", "bottom_left", "bottom_right")


def solution_format(path: Path) -> str:
    """The format that the path's extension asks for."""
    return one_of(f"the extension of {path}", path.suffix.lower()[1:], FORMATS)


def save_solution(solution: Solution, rates: Tensor, bits: int | None, path: Path, overwrite: bool = False) -> None:
    """Write the solution's parts and its `rates`, and with `bits` each element's integer `m`.

    The format version is 1 if the phases say all, and 2 if there are also amplitudes or a precoder.
    """
    tensors = {name: getattr(solution, name) for name in ("v", "phase", "status", "iterations", "precoder", "state")}
    tensors["rates"] = rates
    if bits is not None:
        tensors["m"] = phase_index(solution.v, bits) if solution.state is None else solution.state
        tensors["state"] = tensors["m"]
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items() if tensor is not None}
    if not np.allclose(np.abs(arrays["v"]), 1, atol=1e-5):
        arrays["amplitude"] = np.abs(arrays["v"])
    header = {"format_version": 2 if arrays.keys() & {"amplitude", "precoder"} else 1}
    header |= {} if bits is None else {"bits": bits}
    if solution_format(path) == "csv":
        _write_rows(arrays, header, path, overwrite)
    else:
        write_arrays(arrays | {name: np.array(value) for name, value in header.items()}, path, overwrite)


def _write_rows(arrays: dict[str, np.ndarray], header: dict[str, int], path: Path, overwrite: bool) -> None:
    columns = {"rate": arrays["rates"]} | {n: arrays[n] for n in ("phase", "m", "amplitude", "state") if n in arrays}
    if "precoder" in arrays:
        columns |= {"precoder_re": arrays["precoder"].real, "precoder_im": arrays["precoder"].imag}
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


def reading_order(elements: int, shape: tuple[int, int] | None, corner: str) -> np.ndarray:
    """The elements' indices row by row from the top left, if the first is in `corner` and they run along rows."""
    if one_of("corner", corner, CORNERS) != "top_left" and shape is None:
        raise ValueError(f"corner={corner} needs the surface's layout; give data.shape=[per row, rows]")
    grid = np.arange(elements).reshape((1, -1) if shape is None else shape[::-1])
    return grid[:: 1 if corner.startswith("top") else -1, :: 1 if corner.endswith("left") else -1].ravel()


def save_hex(state: Tensor, order: np.ndarray, path: Path, overwrite: bool = False) -> None:
    """A line a sample, with a bit an element and the first of `order` in the highest. Zeros fill the last digit."""
    bits = state.numpy(force=True).reshape(-1, len(order))[:, order]
    lines = (np.packbits(row).tobytes().hex().upper()[: -(-len(row) // 4)] for row in bits)
    with atomic_write(path, overwrite) as temporary:
        temporary.write_text("".join(f"{line}\n" for line in lines), encoding="ascii")
