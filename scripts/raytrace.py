"""Trace a Sionna scene into a risnet channel file. Needs the extra `raytrace`.

    python scripts/raytrace.py canyon.npz --users 4 --array 8 8 --samples 16
    python scripts/raytrace.py --check

Paths are traced from the surface's centre to every terminal. Each element then gets its own distance along each path,
so the near field and the squint of a wide band are right. Paths that leave through the surface's back are dropped. By
reciprocity, the hop from a transmitter is the traced one, not conjugated. Direct links are left blocked.
Without a GPU, Sionna needs LLVM 19 (Debian's libllvm19), named in DRJIT_LIBLLVM_PATH.
"""

import argparse
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

import risnet
from risnet.support.atomic import check_writable
from risnet.support.units import dbm_to_watts

LIGHT_SPEED = 299_792_458.0
OFF_PLUMB = 1e-3  # metres
TERMINALS_A_PASS = 16  # all share one budget of rays and paths

Points = NDArray[np.float64]


class Paths(NamedTuple):
    """From the surface's centre to each terminal. A path that does not exist has an amplitude of 0."""

    amplitudes: NDArray[np.complex128]  # [terminal, path], at the carrier, without the phase of the delay
    lengths: Points  # [terminal, path], in metres
    directions: Points  # [terminal, path, 3]: the unit vectors along which they leave
    through_walls: NDArray[np.bool_]  # [terminal, path]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("output", nargs="?", type=Path, help="a .npz, .mat, .h5 or .pt file; never replaced")
    add("--check", action="store_true", help="trace empty space, and compare with the free-space formula")
    add("--scene", default="simple_street_canyon", help="one of Sionna's scenes, or a Mitsuba .xml file")
    add("--users", type=int, default=4, help="K")
    add("--array", type=int, nargs=2, default=[8, 8], metavar=("PER_ROW", "ROWS"))
    add("--samples", type=int, default=16)
    add("--frequency", type=float, default=3.5e9, help="in Hz")
    add("--subcarriers", type=int, help="write so many channels for each sample, as [sample, subcarrier]")
    add("--bandwidth", type=float, default=20e6, help="of those subcarriers, in Hz")
    add("--surface", type=float, nargs=3, default=[0, 9, 12], metavar=("X", "Y", "Z"), help="in metres")
    add("--facing", type=float, default=-90, help="the surface's normal, in degrees from +x toward +y")
    add("--tx-area", type=float, nargs=4, default=[-40, -3, -7, 7], metavar=("X0", "X1", "Y0", "Y1"))
    add("--rx-area", type=float, nargs=4, default=[3, 40, -7, 7], metavar=("X0", "X1", "Y0", "Y1"))
    add("--height", type=float, default=1.5, help="of the terminals")
    add("--depth", type=int, default=3, help="the most reflections on a path")
    add("--power-dbm", type=float, default=30)
    add("--noise-dbm", type=float, default=-110)
    add("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not arguments.check and arguments.output is None:
        parser.error("give an output file, or --check")
    if (
        min(
            arguments.users,
            arguments.samples,
            *arguments.array,
            1 if arguments.subcarriers is None else arguments.subcarriers,
        )
        < 1
    ):
        parser.error("--users, --samples, --array and --subcarriers must be positive")
    return arguments


def build_scene(name: str | None, arguments: argparse.Namespace) -> Any:
    """The scene, or empty space, with the surface in it."""
    try:
        from sionna import rt
    except ImportError as error:
        raise SystemExit(f'error: {error}. Install ".[raytrace]"; on a CPU also set DRJIT_LIBLLVM_PATH') from None
    if name is not None and not hasattr(rt.scene, name) and not Path(name).is_file():
        raise SystemExit(f"error: {name} is neither one of Sionna's scenes nor a file")
    scene = rt.load_scene(None if name is None else getattr(rt.scene, name, name))
    scene.frequency = arguments.frequency
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("surface", arguments.surface, [math.radians(arguments.facing), 0, 0]))
    return scene


def trace(scene: Any, terminals: Points, arguments: argparse.Namespace) -> Paths:
    """Ask Sionna for the paths. They are straight, reflected or passed through walls, but not diffracted."""
    from sionna import rt

    names = [f"terminal-{i}" for i in range(len(terminals))]
    # Straight below or above the surface, vertical polarization has no direction, and Sionna's answer is arbitrary.
    plumb = np.hypot(*(terminals - arguments.surface)[:, :2].T) < OFF_PLUMB / 2
    for name, position in zip(names, terminals + np.outer(plumb, OFF_PLUMB * normal(arguments)), strict=True):
        scene.add(rt.Receiver(name, position.tolist()))
    found = rt.PathSolver()(scene, max_depth=arguments.depth, samples_per_src=100_000, seed=arguments.seed)
    for name in names:
        scene.remove(name)
    real, imaginary, delays, zenith, azimuth, valid = (
        np.asarray(x.numpy(), float).reshape(len(terminals), -1)
        for x in (*found.a, found.tau, found.theta_t, found.phi_t, found.valid)
    )
    directions = np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)
    through_walls = (found.interactions.numpy() == rt.InteractionType.REFRACTION).any(0).reshape(valid.shape)
    return Paths((real + 1j * imaginary) * valid, np.where(valid, delays * LIGHT_SPEED, 1), directions, through_walls)


def normal(arguments: argparse.Namespace) -> Points:
    """The direction that the surface faces."""
    return np.array([math.cos(math.radians(arguments.facing)), math.sin(math.radians(arguments.facing)), 0])


def element_places(arguments: argparse.Namespace) -> Points:
    """`[N, 3]`, from the centre, half a wavelength apart. Seen from the front, the first is at the bottom left."""
    (across, down), up = arguments.array, np.array([0.0, 0, 1])
    row, column = np.divmod(np.arange(across * down), across)
    steps = np.outer(column - (across - 1) / 2, np.cross(up, normal(arguments))) + np.outer(row - (down - 1) / 2, up)
    return np.asarray(steps * LIGHT_SPEED / arguments.frequency / 2)


def frequencies(arguments: argparse.Namespace) -> Points:
    """Of the subcarriers, in Hz."""
    count = arguments.subcarriers or 1
    return np.asarray(arguments.frequency + (np.arange(count) - count // 2) * arguments.bandwidth / count)


def in_front(paths: Paths, arguments: argparse.Namespace) -> NDArray[np.bool_]:
    """`[terminal, path]`: the paths that exist, and that leave through the front of the surface."""
    return np.asarray((paths.amplitudes != 0) & (paths.directions @ normal(arguments) > 0))


def hops_of(paths: Paths, arguments: argparse.Namespace) -> NDArray[np.complex64]:
    """`[terminal, subcarrier, N]`: the channel between each element and each terminal.

    Flat walls mirror a terminal to an image, which lies the path's whole length away in the direction that it leaves.
    """
    places, band = element_places(arguments), frequencies(arguments)
    hops = np.zeros((len(paths.lengths), len(band), len(places)), np.complex128)
    for terminal, path in np.argwhere(in_front(paths, arguments)):
        length = paths.lengths[terminal, path]
        distances = np.linalg.norm(length * paths.directions[terminal, path] - places, axis=1)
        sizes = paths.amplitudes[terminal, path] * np.outer(arguments.frequency / band, length / distances)
        hops[terminal] += sizes * np.exp(-2j * np.pi * np.outer(band, distances) / LIGHT_SPEED)
    return hops.astype(np.complex64)


def doubts(paths: Paths, arguments: argparse.Namespace) -> NDArray[np.bool_]:
    """`[terminal, 2]`: whether no path reaches it, and whether only paths through walls do."""
    reaching = in_front(paths, arguments)
    return np.stack([~reaching.any(1), reaching.any(1) & ~(reaching & ~paths.through_walls).any(1)], 1)


def draw_terminals(area: list[float], count: int, height: float, rng: np.random.Generator) -> Points:
    x0, x1, y0, y1 = area
    return np.column_stack([rng.uniform(x0, x1, count), rng.uniform(y0, y1, count), np.full(count, height)])


def free_space(terminals: Points, arguments: argparse.Namespace) -> NDArray[np.complex128]:
    """Friis's formula, for the exact distance from each element to each terminal, at each subcarrier's wavelength."""
    distances = np.linalg.norm(terminals[:, None] - arguments.surface - element_places(arguments), axis=-1)[:, None]
    wavelengths = LIGHT_SPEED / frequencies(arguments)[:, None]
    return np.asarray(wavelengths / (4 * np.pi * distances) * np.exp(-2j * np.pi * distances / wavelengths))


def check(arguments: argparse.Namespace, rng: np.random.Generator) -> float:
    """The largest relative error in empty space."""
    terminals = draw_terminals(arguments.rx_area, TERMINALS_A_PASS, arguments.height, rng)
    terminals = terminals[(terminals - arguments.surface) @ normal(arguments) > 0]
    if not len(terminals):
        raise ValueError("--rx-area lies behind the surface")
    traced = hops_of(trace(build_scene(None, arguments), terminals, arguments), arguments)
    return float(np.abs(traced / free_space(terminals, arguments) - 1).max())


def traced_channel(arguments: argparse.Namespace, rng: np.random.Generator) -> risnet.Channel:
    """Draw the terminals, and trace them a few at a time."""
    scene, count = build_scene(arguments.scene, arguments), arguments.samples * arguments.users
    areas = (arguments.tx_area, arguments.rx_area)
    terminals = np.concatenate([draw_terminals(area, count, arguments.height, rng) for area in areas])
    parts, doubted = [], np.zeros(2, int)
    for first in tqdm(range(0, len(terminals), TERMINALS_A_PASS), unit="pass"):
        paths = trace(scene, terminals[first : first + TERMINALS_A_PASS], arguments)
        parts.append(hops_of(paths, arguments))
        doubted += doubts(paths, arguments).sum(0)
    for number, complaint in zip(doubted, ("no path reaches", "only paths through walls reach"), strict=True):
        if number:
            print(f"warning: {complaint} {number} of {len(terminals)} terminals; are they inside a building?")
    both = np.concatenate(parts).reshape(2, arguments.samples, arguments.users, *parts[0].shape[1:]).swapaxes(2, 3)
    tx, rx = both[:, :, 0] if arguments.subcarriers is None else both
    channel = risnet.Channel(tx, rx, None, dbm_to_watts(arguments.power_dbm), dbm_to_watts(arguments.noise_dbm))
    channel = channel if arguments.subcarriers is None else channel.with_axes("subcarrier")
    return channel.with_layout(arguments.array, "bottom_left")


def main() -> None:
    arguments = parse()
    rng = np.random.default_rng(arguments.seed)
    try:
        if arguments.check:
            difference = check(arguments, rng)
            print(f"largest relative difference from the free-space formula: {difference:.1e}")
            raise SystemExit(0 if difference < 1e-2 else 1)
        check_writable(arguments.output)
        channel = traced_channel(arguments, rng)
        risnet.save_channel(channel, arguments.output)
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    print(f"Wrote {arguments.output}: {channel}")


if __name__ == "__main__":
    main()
