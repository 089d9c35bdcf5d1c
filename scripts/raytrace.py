"""Trace a Sionna scene into a risnet channel file. Needs the extra `raytrace`.

    python scripts/raytrace.py canyon.npz --users 4 --array 8 8 --samples 16
    python scripts/raytrace.py --check

The surface is one transmitting planar array, and every terminal is a receiver. By reciprocity, the hop from a
transmitter to the surface is the traced one, transposed and not conjugated. Direct links are left blocked.
Without a GPU, Sionna needs LLVM 19 (Debian's libllvm19), named in DRJIT_LIBLLVM_PATH.
"""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

import risnet
from risnet.support.atomic import refuse_existing
from risnet.support.units import dbm_to_watts

LIGHT_SPEED = 299_792_458.0
OFF_PLUMB = 1e-3  # metres
TERMINALS_A_PASS = 16  # all share one budget of rays and paths

Points = NDArray[np.float64]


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
    across, down = arguments.array
    scene.tx_array = rt.PlanarArray(num_rows=down, num_cols=across, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("surface", arguments.surface, [math.radians(arguments.facing), 0, 0]))
    return scene


def trace(scene: Any, terminals: Points, arguments: argparse.Namespace) -> NDArray[np.complex64]:
    """`[terminal, subcarrier, N]`: the channel between the surface and each terminal."""
    from sionna import rt

    names = [f"terminal-{i}" for i in range(len(terminals))]
    # Straight below or above the surface, vertical polarization has no direction, and Sionna's answer is arbitrary.
    plumb = np.hypot(*(terminals - arguments.surface)[:, :2].T) < OFF_PLUMB / 2
    ahead = np.array([math.cos(math.radians(arguments.facing)), math.sin(math.radians(arguments.facing)), 0])
    for name, position in zip(names, terminals + np.outer(plumb, OFF_PLUMB * ahead), strict=True):
        scene.add(rt.Receiver(name, position.tolist()))
    paths = rt.PathSolver()(scene, max_depth=arguments.depth, samples_per_src=100_000, seed=arguments.seed)
    amplitudes, delays = paths.cir(normalize_delays=False, out_type="numpy")
    for name in names:
        scene.remove(name)
    turns = np.exp(
        -2j * np.pi * offsets(arguments)[:, None] * delays[:, :1].astype(float)
    )  # [terminal, subcarrier, path]
    summed = turns @ amplitudes[:, 0, 0, :, :, 0].transpose(0, 2, 1)
    # Sionna counts elements down each column from the top; risnet along each row from the bottom.
    by_row = summed.reshape(*summed.shape[:2], *arguments.array)[..., ::-1].swapaxes(-2, -1)
    return np.asarray(by_row.reshape(summed.shape), np.complex64)


def offsets(arguments: argparse.Namespace) -> Points:
    """Each subcarrier's distance from the carrier, in Hz."""
    count = arguments.subcarriers or 1
    return np.asarray((np.arange(count) - count // 2) * arguments.bandwidth / count)


def draw_terminals(area: list[float], count: int, height: float, rng: np.random.Generator) -> Points:
    x0, x1, y0, y1 = area
    return np.column_stack([rng.uniform(x0, x1, count), rng.uniform(y0, y1, count), np.full(count, height)])


def free_space(terminals: Points, arguments: argparse.Namespace) -> NDArray[np.complex128]:
    """Friis's amplitude and the path's delay, times a plane wave across the array."""
    wavelength, facing = LIGHT_SPEED / arguments.frequency, math.radians(arguments.facing)
    offset = terminals - arguments.surface
    distance = np.linalg.norm(offset, axis=1, keepdims=True)
    across, down = arguments.array
    n = np.arange(across * down)
    along_row = offset @ [[-math.sin(facing)], [math.cos(facing)], [0]]
    shortcut = ((n % across - (across - 1) / 2) * along_row + (n // across - (down - 1) / 2) * offset[:, 2:]) / distance
    at_the_carrier = wavelength / (4 * np.pi * distance) * np.exp(1j * np.pi * (shortcut - 2 * distance / wavelength))
    return np.asarray(
        at_the_carrier[:, None] * np.exp(-2j * np.pi * offsets(arguments) * distance / LIGHT_SPEED)[..., None]
    )


def main() -> None:
    arguments = parse()
    rng = np.random.default_rng(arguments.seed)
    if arguments.check:
        terminals = draw_terminals(arguments.rx_area, TERMINALS_A_PASS, arguments.height, rng)
        traced = trace(build_scene(None, arguments), terminals, arguments)
        error = np.abs(traced / free_space(terminals, arguments) - 1).max()
        print(f"largest relative difference from the free-space formula: {error:.1e}")
        raise SystemExit(0 if error < 1e-2 else 1)

    try:
        refuse_existing(arguments.output)
        scene, count = build_scene(arguments.scene, arguments), arguments.samples * arguments.users
        areas = (arguments.tx_area, arguments.rx_area)
        terminals = np.concatenate([draw_terminals(area, count, arguments.height, rng) for area in areas])
        passes = tqdm(range(0, len(terminals), TERMINALS_A_PASS), unit="pass")
        hops = np.concatenate([trace(scene, terminals[i : i + TERMINALS_A_PASS], arguments) for i in passes])
        if silent := int((hops == 0).all((1, 2)).sum()):
            print(f"warning: no path reaches {silent} of {len(hops)} terminals; are they inside a building?")
        both = hops.reshape(2, arguments.samples, arguments.users, *hops.shape[1:]).swapaxes(2, 3)
        tx, rx = both[:, :, 0] if arguments.subcarriers is None else both
        channel = risnet.Channel(tx, rx, None, dbm_to_watts(arguments.power_dbm), dbm_to_watts(arguments.noise_dbm))
        risnet.save_channel(channel, arguments.output)
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    print(f"Wrote {arguments.output}: {channel}")


if __name__ == "__main__":
    main()
