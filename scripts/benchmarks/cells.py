"""Every system, surface and objective, shared or not and at three SNRs, beside a plain many-start L-BFGS."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, product
from statistics import median
from typing import Any, NamedTuple

import torch
from many_starts import Job, best_of_many
from torch import Tensor

import risnet
from benchmarks.common import SEED, timed
from risnet import DownlinkScenario, Scenario, Surface
from risnet.experiments.tables import markdown

SAMPLES, SUBCARRIERS = 8, 4
POWERS_DBM = {"pairs": (10, 35, 70), "downlink": (5, 30, 65), "mimo": (5, 30, 65), "mimo pairs": (5, 30, 65)}
TARGET_RATES = (0.3, 3.0, 10.0)  # of the least power, at the three SNRs
SURFACES = {
    "ideal": Surface(),
    "lossy": Surface(min_amplitude=0.2),
    "2 bits": Surface(bits=2),
    "connected": Surface(connected=4),
    "two-sided": Surface(behind=[1]),
    "coupled": Surface(behind=[1], coupled=True),
    "active": Surface(amplifier_power=0.1),
    "dipoles": Surface(),  # a quarter of a wavelength apart, with their mutual coupling
}


@dataclass(frozen=True)
class Cell:
    system: str
    surface: str
    objective: str
    shared: bool
    snr: int  # 0, 1 or 2
    seed: int = SEED

    def channel(self) -> Any:
        common: Any = {
            "power_dbm": POWERS_DBM[self.system][self.snr],
            "subcarriers": SUBCARRIERS if self.shared else None,
        }
        common |= {"spacing": 0.25, "mutual_coupling": "dipoles"} if self.surface == "dipoles" else {}
        if self.system == "mimo pairs":
            return Scenario(3, 36, antennas=2, user_antennas=2, **common).sample(SAMPLES, self.seed)
        if self.system == "pairs":
            return Scenario(4, 36, **common).sample(SAMPLES, self.seed)
        users, antennas = (2, 2) if self.system == "mimo" else (3, None)
        return DownlinkScenario(users, 4, 36, user_antennas=antennas, **common).sample(SAMPLES, self.seed)

    def ours(self, effort: str = "balanced") -> Tensor:
        """`[B]`, as in `best_of_many`."""
        channel, rates = self.channel(), TARGET_RATES[self.snr] if self.objective == "min_power" else None
        how: Any = {"surface": SURFACES[self.surface], "shared": 1 if self.shared else None, "rates": rates}
        solution = risnet.solver(self.objective, effort, **how)(channel)
        if rates is not None:
            return 1 / (solution.precoder.abs().square().sum((-2, -1)) / channel.power).view(SAMPLES, -1).mean(1)
        each = risnet.rates(channel, solution).view(SAMPLES, -1, channel.users).mean(1)
        return each.sum(-1) if self.objective == "sum_rate" else each.amin(-1)

    def peer(self) -> Tensor:
        channel = self.channel().to(torch.complex128)
        batch = (SAMPLES, SUBCARRIERS if self.shared else 1)
        send, hear = float(channel.power.max()) ** 0.5, float(channel.noise.max()) ** -0.5
        tx = send * channel.tx.reshape(*batch, -1, channel.elements)
        rx = hear * channel.rx.reshape(*batch, channel.users, -1, channel.elements)
        direct = send * hear * channel.by_antenna().direct_or_zero().reshape(*rx.shape[:-1], -1)
        what = SURFACES[self.surface], self.objective, self.system != "pairs", 2 ** TARGET_RATES[self.snr] - 1
        coupling = None if channel.mutual_coupling is None else channel.flatten()[0].mutual_coupling
        return best_of_many(Job(tx, rx, direct, *what, coupling, self.system == "mimo pairs"))


def every_cell() -> Iterator[Cell]:
    """The least power serves a downlink alone. Neither it nor pairs with several antennas take an active surface."""
    for parts in product(POWERS_DBM, SURFACES, ("sum_rate", "min_rate", "min_power"), (False, True), range(3)):
        needs_a_passive_one = parts[2] == "min_power" or parts[0] == "mimo pairs"
        if (parts[2] != "min_power" or parts[0] == "downlink") and not (needs_a_passive_one and parts[1] == "active"):
            yield Cell(*parts)


class Result(NamedTuple):
    """The ratios are of risnet's `balanced` to the peer, and 1 is a tie."""

    cell: Cell
    mean: float
    worst_sample: float
    speed_up: float


def measured(cell: Cell) -> Result:
    (ours, ms), (peer, peer_ms) = timed(cell.ours), timed(cell.peer)
    return Result(cell, float(ours.mean() / peer.mean()), float((ours / peer).min()), peer_ms / ms)


def worst_rates(results: list[Result]) -> str:
    """A row shows the worst of its cells."""
    rows = []
    for place, group in groupby(results, key=lambda result: (result.cell.system, result.cell.surface)):
        some = list(group)
        cell, mean, *_ = min(some, key=lambda result: result.mean)
        where = f"{cell.objective}, {'shared, ' * cell.shared}{POWERS_DBM[cell.system][cell.snr]} dBm"
        rows.append([*place, f"{mean:.3f}", where, f"{min(result.worst_sample for result in some):.3f}"])
    return markdown(["system", "surface", "worst mean", "in", "worst sample"], rows)


def typical_speeds(results: list[Result]) -> str:
    """Medians over the surfaces, the objectives and the sharing."""

    def entry(system: str, snr: int) -> str:
        some = [result for result in results if (result.cell.system, result.cell.snr) == (system, snr)]
        return f"{median(result.speed_up for result in some):.1f}x ({median(result.mean for result in some):.2f})"

    rows = [[system, *(entry(system, snr) for snr in range(3))] for system in POWERS_DBM]
    return markdown(["speed-up (rate)", "low SNR", "moderate", "very high"], rows)


def cells() -> None:
    results = [measured(cell) for cell in every_cell()]
    print(worst_rates(results), typical_speeds(results), sep="\n\n")
