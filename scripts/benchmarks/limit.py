"""How far each job is from the time that its arithmetic would take at the machine's matrix-product rate."""

from functools import partial
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

import risnet
from benchmarks.common import FAIR, PAPER, SEED, Solver, in_turns
from risnet.experiments.tables import markdown


class Count(TorchFunctionMode):
    """Real operations in products, factorizations and triangular solves. Entry-by-entry work is left out."""

    operations = 0.0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        work = 0.0
        if name in ("matmul", "__matmul__", "bmm", "linear", "addmm", "baddbmm"):
            work = 2 * result.numel() * args[1 if "add" in name else 0].shape[-1]
        elif name == "linalg_cholesky_ex":
            work = args[0].numel() * args[0].shape[-1] / 3
        elif name == "linalg_solve_triangular":
            work = result.numel() * args[0].shape[-1]
        elif name == "embedding_bag":
            work = 2 * args[1].numel() * args[0].shape[-1]
        self.operations += work and work * (4 if args[0].is_complex() else 1)
        return result


def limit() -> None:
    square, lines = torch.randn(1024, 1024, dtype=torch.complex64), []
    rate = 8 * 1024**3 / in_turns(lambda: square @ square, turns=5)[0]  # operations a millisecond
    jobs: list[tuple[str, Solver, Any]] = [
        ("`null_interference`", risnet.null_interference, PAPER),
        ("`maximize_sum_rate`", risnet.maximize_sum_rate, PAPER),
        ("`maximize_min_rate`", risnet.maximize_min_rate, FAIR),
        ("`maximize_sum_rate`, downlink", risnet.maximize_sum_rate, risnet.DownlinkScenario()),
    ]
    for name, solver, scenario in jobs:
        channel = scenario.sample(64, SEED)
        with Count() as count:
            solver(channel)
        one, batch = in_turns(lambda s=solver, c=channel: [s(c[i]) for i in range(8)], partial(solver, channel))  # type: ignore[misc]
        least = count.operations / 64 / rate
        lines.append([name, f"{count.operations / 64e6:.1f}", f"{one / 8 / least:.0f}x", f"{batch / 64 / least:.0f}x"])
    print(f"Matrix products run at {rate / 1e6:.0f} GFLOP/s.\n")
    print(markdown(["job", "MFLOP a channel", "batch 1 over the limit", "batch 64 over the limit"], lines))
