"""Plain NumPy formulas to test against, and small helpers."""

import csv
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import torch
from hydra import compose, initialize_config_module
from hypothesis import strategies

import risnet
from risnet.recipes import models
from risnet.support import combinations

ROOT = Path(__file__).resolve().parents[1]
MAXIMIZERS = [(risnet.maximize_sum_rate, risnet.sum_rate), (risnet.maximize_min_rate, risnet.min_rate)]
EFFORTS = ["fast", "balanced", "best"]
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


def numpy_downlink_rates(link, v, precoder):
    link = link.to(torch.complex128)
    h = np.einsum("...kn,...n,...mn->...km", link.rx, np.asarray(v), link.tx) + link.direct_or_zero().numpy()
    received = np.abs(h @ np.asarray(precoder)) ** 2
    signal = np.einsum("...kk->...k", received)
    return np.log2(1 + signal / (received.sum(-1) - signal + link.noise.numpy()))


def amplitude(theta, least):
    return least + (1 - least) * ((np.sin(theta - 0.43 * np.pi) + 1) / 2) ** 1.6


def assert_reflects(surface, solution):
    """The surface can make v, and does so in the solution's states."""
    v, elements = solution.v.numpy(), np.arange(solution.v.shape[-1])
    control = np.angle(v) if surface.state_count is None else solution.state.numpy()
    if surface.states is not None:
        expected = np.broadcast_to(surface.states, (len(elements), surface.state_count))[elements, control]
    else:
        theta = control if surface.bits is None else 2 * np.pi * control / 2**surface.bits
        expected = amplitude(theta, 1 if surface.min_amplitude is None else surface.min_amplitude) * np.exp(1j * theta)
    expected[..., list(surface.fixed)] = list(surface.fixed.values())
    np.testing.assert_allclose(v, expected, atol=1e-5)
    for group in [] if surface.groups is None else surface.groups.unique():
        members = [n for n in elements if surface.groups[n] == group and n not in surface.fixed]
        np.testing.assert_allclose(control[..., members] - control[..., members[:1]], 0, atol=1e-5)


def config(name, *overrides):
    with initialize_config_module("risnet.conf", version_base="1.3"):
        return compose(name, list(overrides))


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


def read_npz(path):
    """An open file would warn when it is collected, in whichever test is running then."""
    with np.load(path) as arrays:
        return dict(arrays)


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


def forget_the_released_models():
    """So that the next call loads them, as a first one does."""
    models.load_released.cache_clear()
    models._converted.cache_clear()


def gaussian(*shape, seed=0, power=1.0):
    real, imaginary = np.random.default_rng([seed, *shape]).standard_normal((2, *shape))
    return (real + 1j * imaginary) * np.sqrt(power / 2)


def passive(*batch, elements=8, norm=0.6, seed=0):
    """A mutual coupling. It is not symmetric, so that a wrong transpose shows."""
    matrix = gaussian(*batch, elements, elements, seed=seed + 3)
    return norm * matrix / np.linalg.norm(matrix, 2, axis=(-2, -1), keepdims=True)


def small(system, *batch, elements=8, seed=0, power=4.0):
    """A Rayleigh system in double precision and in units of the noise, with weak direct links."""
    if system.startswith("mutual "):
        plain = small(system.removeprefix("mutual "), *batch, elements=elements, seed=seed, power=power)
        return plain.with_mutual_coupling(passive(elements=elements, seed=seed))
    if system == "arrays":
        tx, rx = gaussian(*batch, 2, 3, elements, seed=seed), gaussian(*batch, 2, 2, elements, seed=seed + 1)
        return risnet.MimoChannel(tx, rx, gaussian(*batch, 2, 2, 2, 3, seed=seed + 2, power=0.1), power, 1.0)
    users, senders = ((2, 2), 4) if system == "mimo" else ((2,), 3 if system == "downlink" else 2)
    kind = {"pairs": risnet.Channel, "downlink": risnet.Downlink, "mimo": risnet.MimoDownlink}[system]
    tx, rx = gaussian(*batch, senders, elements, seed=seed), gaussian(*batch, *users, elements, seed=seed + 1)
    return kind(tx, rx, gaussian(*batch, *users, senders, seed=seed + 2, power=0.1), power, 1.0)


def _as_rows(channel):
    """tx with a row for each sending antenna, and rx and direct as `[..., K, A, _]`."""
    channel = channel.to(torch.complex128)
    tx, rx, direct = channel.tx.numpy(), channel.rx.numpy(), channel.direct_or_zero().numpy()
    if isinstance(channel, risnet.MimoChannel):
        return np.concatenate(np.moveaxis(tx, -3, 0), -2), rx, np.concatenate(np.moveaxis(direct, -3, 0), -1)
    return (
        (tx, rx, direct) if isinstance(channel, risnet.MimoDownlink) else (tx, rx[..., None, :], direct[..., None, :])
    )


def _sent(channel, solution):
    if isinstance(channel, risnet.MimoChannel):
        *batch, users, sending, streams = solution.precoder.shape
        whole = np.zeros((*batch, users, sending, users, channel.user_antennas), complex)
        for k in range(users):
            whole[..., k, :, k, :streams] = solution.precoder[..., k, :, :].numpy()
        return whole.reshape(*batch, users * sending, -1)
    if solution.precoder is not None:
        return solution.precoder.numpy().astype(complex)
    return np.sqrt(channel.power.numpy())[..., None] * np.eye(channel.users)


def _with_echoes(channel, solution, rx):
    """rx @ inv(I - V @ S), for the surface's own matrix V."""
    if channel.mutual_coupling is None:
        return rx
    blocks = (solution.v[..., None, None] if solution.scattering is None else solution.scattering).numpy()
    loads = np.einsum("...bgh,bc->...bgch", blocks, np.eye(blocks.shape[-3])).reshape(
        *blocks.shape[:-3], -1, rx.shape[-1]
    )
    return rx @ np.linalg.inv(np.eye(rx.shape[-1]) - loads @ channel.mutual_coupling.numpy())[..., None, :, :]


def numpy_any_rates(channel, solution):
    """Each user's log-det rate, for any system on any kind of surface."""
    (tx, rx, direct), rates = _as_rows(channel), []
    size, v, rx = rx.shape[-2], solution.v.numpy().astype(complex), _with_echoes(channel, solution, rx)
    for k in range(channel.users):
        heard = rx[..., k, :, :] * v[..., None, :]
        if solution.transmission is not None and solution.behind.flatten(0, -2)[0, k]:
            heard = rx[..., k, :, :] * solution.transmission.numpy()[..., None, :]
        if solution.scattering is not None:
            blocks = solution.scattering.numpy()
            split = rx[..., k, :, :].reshape(*rx.shape[:-3], size, *blocks.shape[-3:-1])
            heard = np.einsum("...abg,...bgh->...abh", split, blocks).reshape(heard.shape)
        noise = channel.noise.numpy()[..., k, None, None] * np.eye(size)
        if solution.amplifier_noise is not None:
            noise = noise + solution.amplifier_noise.numpy()[..., None, None] * heard @ heard.conj().mT
        gains = (heard @ tx.mT + direct[..., k, :, :]) @ _sent(channel, solution)
        others = np.delete(gains, range(k * size, (k + 1) * size), -1)
        total, disturbance = (np.linalg.slogdet(noise + x @ x.conj().mT)[1] for x in (gains, others))
        rates.append((total - disturbance) / np.log(2))
    return np.stack(rates, -1)


def assert_within_limits(channel, surface, solution, rounding=1e-9):
    """The surface can do what the solution says, and the base station has the power."""
    v = solution.v.numpy()
    if solution.precoder is not None:
        assert ((solution.precoder.abs() ** 2).sum((-2, -1)) <= channel.power * (1 + 10 * rounding)).all()
    if surface.connected:
        blocks = solution.scattering.numpy()
        assert blocks.shape[-3:] == (channel.elements // surface.connected, surface.connected, surface.connected)
        np.testing.assert_allclose(blocks, blocks.mT, atol=rounding)
        np.testing.assert_allclose(blocks @ blocks.conj().mT - np.eye(surface.connected), 0, atol=rounding)
    elif surface.behind is not None:
        passed = solution.transmission.numpy()
        np.testing.assert_allclose(abs(v) ** 2 + abs(passed) ** 2, 1, atol=rounding)
        np.testing.assert_allclose((v * passed.conj()).real * surface.coupled, 0, atol=rounding)
    elif surface.amplifier_power:
        arriving = (abs(_sent(channel, solution).mT @ channel.tx.numpy()) ** 2).sum(-2)
        output = (abs(v) ** 2 * (arriving + surface.amplifier_noise)).sum(-1)
        assert (output <= surface.amplifier_power * (1 + 10 * rounding)).all()
    else:
        assert_reflects(surface, solution)


CONTINUOUS = {  # surfaces for `small` systems of 8 elements
    "ideal": risnet.Surface(),
    "groups": risnet.Surface(groups=np.arange(8) % 6, fixed={5: 0.5j}),
    "lossy": risnet.Surface(min_amplitude=0.3),
    "connected": risnet.Surface(connected=2),
    "two-sided": risnet.Surface(behind=[1]),
    "coupled": risnet.Surface(behind=[1], coupled=True),
    "active": risnet.Surface(amplifier_power=400, amplifier_noise=0.01),
}
DISCRETE = {
    "1 bit": risnet.Surface(bits=1),
    "lossy bits": risnet.Surface(bits=2, min_amplitude=0.3),
    "states": risnet.Surface(states=[0.9, 0.6j, -0.7], fixed={2: 0}),
    "grouped states": risnet.Surface(states=0.9 * np.exp(1j * np.angle(gaussian(8, 3))), groups=np.arange(8) % 4),
}


SYSTEMS = {  # the names that `small` takes, and their entries in the table of what does not combine
    "pairs": [combinations.PAIRS],
    "downlink": [combinations.DOWNLINK],
    "mimo": [combinations.MIMO],
    "arrays": [combinations.MIMO_PAIRS],
    "mutual pairs": [combinations.PAIRS, combinations.MUTUAL_COUPLING],
    "mutual downlink": [combinations.DOWNLINK, combinations.MUTUAL_COUPLING],
}


def is_refused(*features):
    return any(set(first) & set(features) and set(second) & set(features) for first, second, _ in combinations.REFUSED)


def cells(surfaces, objectives=("sum_rate", "min_rate", "min_power")):
    """Each system, name of a surface, objective and shared axis that combine."""
    aims = {"min_power": combinations.LEAST_POWER, "nulling": combinations.NULLING}
    for system, name, objective, shared in product(SYSTEMS, surfaces, objectives, (None, 1)):
        if not is_refused(*SYSTEMS[system], *surfaces[name].features, aims.get(objective)):
            yield system, name, objective, shared


def with_hops(channel, tx, rx):
    return type(channel)(tx, rx, channel.direct, channel.power, channel.noise, channel.mutual_coupling)


def last_weights(run):
    """Those after a run's last step. Its `model.pt` holds the ones that validated best, which may be the untrained."""
    state = torch.load(run / "checkpoints" / "last.ckpt", weights_only=False)["state_dict"]
    return {name.removeprefix("model."): tensor for name, tensor in state.items() if name.startswith("model.")}
