"""Write a solution for use outside risnet."""

from pathlib import Path

import numpy as np
from torch import Tensor

from risnet.channels.files.writing import write_arrays
from risnet.checks import one_of
from risnet.experiments.tables import write_csv
from risnet.solvers.discrete.quantization import phase_index
from risnet.solvers.solution import Solution

SOLUTION_VERSION = 1
FORMATS = ("npz", "mat", "csv")


def solution_format(path: Path) -> str:
    """The format that the path's extension asks for."""
    return one_of(f"the extension of {path}", path.suffix.lower()[1:], FORMATS)


def save_solution(solution: Solution, rates: Tensor, bits: int | None, path: Path, overwrite: bool = False) -> None:
    """Write `v`, `phase`, `rates`, `status` and `iterations`, and with `bits` each element's integer `m`."""
    tensors = {
        "v": solution.v,
        "phase": solution.phase,
        "rates": rates,
        "status": solution.status,
        "iterations": solution.iterations,
    }
    tensors |= {name: part for name in ("precoder", "state") if (part := getattr(solution, name)) is not None}
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    header = {"format_version": SOLUTION_VERSION}
    if bits is not None:
        arrays["m"], header["bits"] = phase_index(solution.v, bits).numpy(force=True), bits
    if solution_format(path) != "csv":
        write_arrays(arrays | {name: np.array(value) for name, value in header.items()}, path, overwrite)
        return
    columns = {"rate": "rates", "phase": "phase", "m": "m"}
    rows = [
        {"sample": sample, **header, "status": arrays["status"][index]}
        | {
            f"{column}_{i}": value
            for column, name in columns.items()
            if name in arrays
            for i, value in enumerate(arrays[name][index])
        }
        for sample, index in enumerate(np.ndindex(arrays["status"].shape))
    ]
    write_csv(rows, path, overwrite)
