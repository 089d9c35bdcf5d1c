"""Speed and memory of risnet beside its peers, on generated channels, as ratios from one run.

    scripts/run python scripts/benchmark.py [PART ...]

The parts are speed, cores, gpu, neighbours, schemes, scale, memory, few, downlink, surfaces, exhaustive, tracking,
readings, records, newer, cells, layers, unrolled, environments, drifts, coupling, growth and limit.
Times include all set-up, from the channel's tensors to the answer. Run it on an idle machine.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from benchmarks import cells, cores, few_elements, gpu, layers, limit, moving, newer, pairs, records, sizes, systems
from threadpoolctl import threadpool_limits


def main() -> None:
    plots = Path("outputs/benchmark") / time.strftime("%Y-%m-%d_%H-%M-%S")
    parts: dict[str, Callable[[], None]] = {
        "speed": pairs.speed,
        "cores": cores.cores,
        "gpu": gpu.gpu,
        "neighbours": pairs.neighbours,
        "schemes": partial(pairs.schemes, plots),
        "scale": sizes.scale,
        "memory": sizes.memory,
        "few": few_elements.few_elements,
        "downlink": systems.downlink,
        "surfaces": systems.surfaces,
        "exhaustive": systems.exhaustive,
        "tracking": systems.tracking,
        "readings": systems.readings,
        "records": records.records,
        "newer": newer.newer,
        "cells": cells.cells,
        "layers": layers.layers,
        "unrolled": layers.unrolled,
        "environments": moving.environments,
        "drifts": moving.drifts,
        "coupling": newer.coupling,
        "growth": newer.growth,
        "limit": limit.limit,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        torch.set_num_threads(1)
        with threadpool_limits(1):
            parts[name]()


if __name__ == "__main__":
    main()
