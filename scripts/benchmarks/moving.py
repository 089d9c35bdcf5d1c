"""Moving users: the speed of the vector environment, and the `drift` with which a controller follows them best."""

import math
import warnings
from functools import partial
from typing import Any

import gymnasium

import risnet
import risnet.gym
from benchmarks.common import SEED, in_turns
from risnet.experiments.data import Batch
from risnet.experiments.tables import markdown
from risnet.experiments.tracking import track
from risnet.scenarios.site import LIGHT_SPEED, USUAL_CARRIER

ENVIRONMENTS, TIMES = 256, 21
TURNS = (0.001, 0.003, 0.01, 0.03, 0.1)  # radians a frame, of the fastest path
DRIFTS = (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


def environments() -> None:
    """Whole episodes, with the drawing of their channels."""
    rows = []
    for name, scenario in {
        "3 pairs, N=36": risnet.Scenario(3, 36, times=TIMES),
        "a downlink, N=36": risnet.DownlinkScenario(elements=36, times=TIMES),
    }.items():
        one = gymnasium.make("risnet/Surface-v0", scenario=scenario)
        many = gymnasium.make_vec("risnet/Surface-v0", ENVIRONMENTS, "vector_entry_point", scenario=scenario)
        single, vector = in_turns(partial(_episode, one), partial(_episode, many))
        steps = 1e3 * (TIMES - 1)
        rows.append(
            [
                name,
                f"{steps / single:,.0f}",
                f"{steps * ENVIRONMENTS / vector:,.0f}",
                f"{ENVIRONMENTS * single / vector:.0f}x",
            ]
        )
    print(markdown(["steps a second", "one by one", f"{ENVIRONMENTS} as a vector", "speed-up"], rows))


def _episode(env: Any) -> None:
    env.reset(seed=SEED)
    action = env.action_space.sample()
    for _ in range(TIMES - 1):
        env.step(action)


def drifts() -> None:
    """4 pairs at N=36, with a budget of 24 frames. The figure is the share of the known channel's rate, later on."""
    warnings.simplefilter("ignore", risnet.MisfitWarning)  # most of these drifts are wrong on purpose
    rows = []
    for turn in TURNS:
        interval = turn * LIGHT_SPEED / (2 * math.pi * USUAL_CARRIER)  # at 1 m/s
        channel = risnet.Scenario(4, 36, times=160, speed=1.0, interval=interval).sample(16, SEED)
        shares = []
        for drift in DRIFTS:
            late = track(risnet.ClosedLoop(24, (6, 6)), Batch(channel, channel), drift, 160, every=20)[-12:]
            rate, known = (
                sum(x["sum_rate"] for x in late if x["scheme"] == name) for name in ("tracking", "known_channel")
            )
            shares.append(f"{rate / known:.0%}")
        rows.append([f"{turn:g}", *shares])
    print(markdown(["radians a frame", *(f"drift={drift:g}" for drift in DRIFTS)], rows))
