"""Problems that are drawn at random from every system, surface, objective, size, fading and SNR.

Each is solved at every effort, and by a plain many-start L-BFGS. A sample's best known rate is the highest of those.
"""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import mean, median
from typing import Any, NamedTuple

import torch
from many_starts import Job, best_of_many
from torch import Tensor

import risnet
from benchmarks.common import SEED, timed
from risnet import DownlinkScenario, Scenario, Surface
from risnet.experiments.tables import markdown

CELLS, SAMPLES, SUBCARRIERS = 80, 4, 4
POWERS_DBM = {"pairs": (10, 35, 70), "downlink": (5, 30, 65), "mimo": (5, 30, 65), "mimo pairs": (5, 30, 65)}
TARGET_RATES = (0.3, 3.0, 10.0)  # of the least power, at the three SNRs
SIZES = {  # users and antennas: one user, a usual size, and more users or streams than antennas
    "pairs": [(1, 1), (3, 1), (4, 1), (4, 1), (6, 1)],
    "downlink": [(1, 8), (3, 4), (3, 4), (4, 4), (4, 2)],
    "mimo": [(1, 4), (2, 4), (2, 4), (3, 4)],
    "mimo pairs": [(1, 2), (2, 2), (3, 2), (3, 2)],
}
ELEMENTS = (8, 16, 36, 36)
RICIAN_FACTORS = {"rician": 10, "rayleigh": 0, "line_of_sight": 1e6}  # a downlink has no sparse model
SURFACES = {
    "ideal": Surface(),
    "lossy": Surface(min_amplitude=0.2),
    "2 bits": Surface(bits=2),
    "connected": Surface(connected=4),
    "two-sided": Surface(behind=[0]),
    "coupled": Surface(behind=[0], coupled=True),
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
    users: int
    antennas: int
    elements: int
    fading: str
    has_direct_links: bool
    seed: int

    @property
    def is_possible(self) -> bool:
        """The least power serves a downlink with room for its nulls. It and MIMO pairs need a passive surface."""
        if self.surface == "active" and (self.objective == "min_power" or self.system == "mimo pairs"):
            return False
        if self.objective == "min_power":
            return self.system == "downlink" and self.users <= self.antennas and self.fading in ("rician", "rayleigh")
        return self.fading in RICIAN_FACTORS or "pairs" in self.system

    def channel(self) -> Any:
        common: Any = {"users": self.users, "elements": self.elements, "power_dbm": POWERS_DBM[self.system][self.snr]}
        common |= {"subcarriers": SUBCARRIERS if self.shared else None}
        common |= {"spacing": 0.25, "mutual_coupling": "dipoles"} if self.surface == "dipoles" else {}
        common |= {} if self.system == "pairs" else {"antennas": self.antennas}
        common |= {"user_antennas": 2} if "mimo" in self.system else {}
        if "pairs" in self.system:
            site: Any = Scenario(fading=self.fading, direct_db=-125 if self.has_direct_links else None, **common)
        else:
            common |= {} if self.has_direct_links else {"direct_loss": None}
            site = DownlinkScenario(rician_factor=RICIAN_FACTORS[self.fading], **common)
        return site.sample(SAMPLES, self.seed)

    def ours(self, channel: Any, effort: str) -> Tensor:
        """`[B]`, as in `best_of_many`."""
        rates = TARGET_RATES[self.snr] if self.objective == "min_power" else None
        how: Any = {"surface": SURFACES[self.surface], "shared": 1 if self.shared else None, "rates": rates}
        solution = risnet.solver(self.objective, effort, **how)(channel)
        if rates is not None:
            return 1 / (solution.precoder.abs().square().sum((-2, -1)) / channel.power).view(SAMPLES, -1).mean(1)
        each = risnet.rates(channel, solution).view(SAMPLES, -1, channel.users).mean(1)
        return each.sum(-1) if self.objective == "sum_rate" else each.amin(-1)

    def peer(self, channel: Any) -> Tensor:
        channel = channel.to(torch.complex128)
        batch = (SAMPLES, SUBCARRIERS if self.shared else 1)
        send, hear = float(channel.power.max()) ** 0.5, float(channel.noise.max()) ** -0.5
        tx = send * channel.tx.reshape(*batch, -1, channel.elements)
        rx = hear * channel.rx.reshape(*batch, channel.users, -1, channel.elements)
        direct = send * hear * channel.by_antenna().direct_or_zero().reshape(*rx.shape[:-1], -1)
        what = SURFACES[self.surface], self.objective, self.system != "pairs", 2 ** TARGET_RATES[self.snr] - 1
        coupling = None if channel.mutual_coupling is None else channel.flatten()[0].mutual_coupling
        return best_of_many(Job(tx, rx, direct, *what, coupling, self.system == "mimo pairs"))


def random_cells(seed: int) -> Iterator[Cell]:
    """Without end. The ideal surface comes up three times as often as each other one."""
    rng = random.Random(seed)
    while True:
        system = rng.choice(["pairs", "downlink", *POWERS_DBM])
        users, antennas = rng.choice(SIZES[system])
        cell = Cell(
            system,
            surface=rng.choice(["ideal", "ideal", *SURFACES]),
            objective=rng.choice(["sum_rate", "sum_rate", "min_rate", "min_power"]),
            shared=rng.random() < 0.3,
            snr=rng.randrange(3),
            users=users,
            antennas=antennas,
            elements=rng.choice(ELEMENTS),
            fading=rng.choice(["rician", "sparse", *RICIAN_FACTORS]),
            has_direct_links=rng.random() < 0.5,
            seed=rng.randrange(10**6),
        )
        if cell.is_possible:
            yield cell


class Result(NamedTuple):
    cell: Cell
    shares: dict[str, float]  # of the best known rate, by scheme
    milliseconds: dict[str, float]


def measured(cell: Cell) -> Result:
    channel = cell.channel()
    schemes: dict[str, Callable[[], Tensor]] = {
        **{f"`{effort}`": partial(cell.ours, channel, effort) for effort in ("fast", "balanced", "best")},
        "the peer": partial(cell.peer, channel),
    }
    outcomes = {name: timed(scheme) for name, scheme in schemes.items()}
    known = torch.stack([rates.double() for rates, _ in outcomes.values()]).amax(0).mean()
    shares = {name: float(rates.mean() / known) for name, (rates, _) in outcomes.items()}
    return Result(cell, shares, {name: ms for name, (_, ms) in outcomes.items()})


def cells() -> None:
    results = [measured(cell) for _, cell in zip(range(CELLS), random_cells(SEED), strict=False)]
    lines = []
    for name in results[0].shares:
        shares = [result.shares[name] for result in results]
        speed_up = median(result.milliseconds["the peer"] / result.milliseconds[name] for result in results)
        within = sum(share >= 0.98 for share in shares)
        lines.append([name, f"{mean(shares):.1%}", f"{min(shares):.1%}", f"{within} of {CELLS}", f"{speed_up:.1f}x"])
    print(markdown(["scheme", "mean share", "worst cell", "within 2%", "median speed-up"], lines), end="\n\n")
    for result in results:
        if result.shares["`balanced`"] < 0.98:
            print(f"`balanced` gets {result.shares['`balanced`']:.1%} in {result.cell}")
