"""The sum rate on surfaces that are too small for a null, in settings that are drawn at random."""

import random
import statistics
from functools import partial

import risnet
from benchmarks.common import SEED, timed
from risnet.experiments.tables import markdown

SETTINGS, SAMPLES = 24, 32


def random_setting(rng: random.Random) -> risnet.Scenario:
    users = rng.randint(3, 12)
    return risnet.Scenario(
        users,
        elements=round(2 * users * (users - 1) * rng.uniform(0.2, 1)),
        power_dbm=rng.uniform(15, 55),
        fading=rng.choice(["rician", "rayleigh", "sparse", "line_of_sight"]),
        direct_db=rng.choice([None, None, -130, -120]),
        wavefront="plane",
    )


def few_elements() -> None:
    """Each scheme's rate over that of the search over subsets, and its time over the model's."""
    model = risnet.pretrained("sum_rate")
    reference = risnet.SubsetSearch(model, 64, risnet.GaussNewtonAscent(), keep=4)
    schemes = {
        "the released model": model,
        **{f"`{effort}`": risnet.solver("sum_rate", effort) for effort in ("fast", "balanced", "best")},
        "`continuation`, with no learning": risnet.Multistart(risnet.GaussNewtonAscent(continuation=15), 4),
    }
    shares, times, rng = [], [], random.Random(SEED)
    for number in range(SETTINGS):
        channel = random_setting(rng).sample(SAMPLES, SEED + number)
        reachable = risnet.sum_rate(channel, reference(channel)).mean()
        answers, ms = zip(*(timed(partial(scheme, channel)) for scheme in schemes.values()), strict=True)
        shares.append([float(risnet.sum_rate(channel, answer).mean() / reachable) for answer in answers])
        times.append([own / ms[0] for own in ms])

    lines = [
        [name, f"{statistics.mean(share):.1%}", f"{min(share):.1%}", f"{statistics.median(time):.1f}x"]
        for name, share, time in zip(schemes, zip(*shares, strict=True), zip(*times, strict=True), strict=True)
    ]
    print(markdown(["scheme", "mean share", "worst setting", "median time"], lines))
