"""Plain NumPy formulas to test against, and small helpers."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from hypothesis import strategies

import risnet

ROOT = Path(__file__).resolve().parents[1]
seeds = strategies.integers(0, 2**31)


def draw(users=3, elements=24, samples=4, seed=0, double=True, **settings):
    dtype = torch.complex128 if double else torch.complex64
    return risnet.Scenario(users, elements, **settings).sample(samples, seed, dtype)


def phases(channel, seed=0):
    turns = np.random.default_rng(seed).random((*channel.batch_shape, channel.elements))
    return torch.from_numpy(np.exp(2j * np.pi * turns)).to(channel.dtype)


def as_cascaded(channel):
    return risnet.Channel.from_cascaded(channel.cascaded, channel.direct, channel.power, channel.noise)


def numpy_powers(channel, v):
    cascaded = channel.to(torch.complex128).cascaded.numpy()
    gains = np.einsum("...kjn,...n->...kj", cascaded, np.asarray(v, complex))
    if channel.direct is not None:
        gains = gains + channel.direct.numpy()
    received = np.abs(gains) ** 2 * channel.power.numpy()[..., None, :]
    own = np.eye(channel.users, dtype=bool)
    return received[..., own], np.where(own, 0, received).sum(-1)


def numpy_rates(channel, v):
    signal, interference = numpy_powers(channel, v)
    return np.log2(1 + signal / (interference + channel.noise.numpy()))


def numpy_nulled(channel, v):
    signal, interference = numpy_powers(channel, v)
    return (interference < 1e-6 * signal).all(-1)


def numpy_ap(channel, v, steps):
    """The paper's Algorithm 1 for a single channel, with a pseudo-inverse."""
    cross = ~np.eye(channel.users, dtype=bool)
    rows = channel.cascaded.numpy()[cross]
    direct = 0 if channel.direct is None else channel.direct.numpy()[cross]
    inverse, v = np.linalg.pinv(rows, rcond=1e-11), v.numpy()
    for _ in range(steps):
        v = v - inverse @ (rows @ v + direct)
        v = v / np.abs(v)
    return v


def mean(metric, channel, solution):
    return metric(channel, solution.v).mean().item()


def assert_unit_modulus(v):
    assert torch.isfinite(v).all()
    torch.testing.assert_close(v.abs(), torch.ones_like(v.real), atol=1e-5, rtol=0)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def executable(name):
    return str(Path(sys.executable).with_name(name))


def shell(*arguments, cwd, **options):
    done = subprocess.run(list(map(str, arguments)), cwd=cwd, capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


QUICK = ["experiment=debug", "model.init.steps=3", "model.unrolled.steps=3", "trainer.enable_progress_bar=false"]


def events(run, name):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(run / "tensorboard" / name)).Reload()


def weights(path):
    return torch.load(path, weights_only=True)["risnet"]["weights"]
