"""Peers for the newer systems and surfaces: SciPy's L-BFGS from one random start, with closed-form gradients.

As in `peers.py`, each takes one sample, in double precision and in units of the power and the noise. Each returns the
figure that it reached. A gradient g in a complex x means that a change dx adds Re(conj(g) dx).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from peers import Array, Real


def _maximize(function: Callable[[Real], tuple[float, Real]], start: Real) -> float:
    def cost(x: Real) -> tuple[float, Real]:
        value, gradient = function(x)
        return -value, -gradient

    return -float(scipy.optimize.minimize(cost, start, method="L-BFGS-B", jac=True).fun)


def _random(count: int, seed: int = 0) -> Real:
    return 2 * np.pi * np.random.default_rng(seed).random(count)


def _sum_rate(gains: Array, noise: Any = 1.0) -> tuple[float, Array, Real]:
    """The mean sum rate of `[..., K, K]`, and its gradients in the gains and the noise."""
    own, power = np.eye(gains.shape[-1]), gains.real**2 + gains.imag**2
    total, disturbance = power.sum(-1) + noise, (power * (1 - own)).sum(-1) + noise
    scale = gains.shape[-1] ** 2 / gains.size / np.log(2)
    slopes = 2 * scale * gains * (1 / total[..., None] - (1 - own) / disturbance[..., None])
    return float(np.log(total / disturbance).sum() * scale), slopes, scale * (1 / total - 1 / disturbance)


def _first_precoder(received: Array) -> Real:
    precoder = received.conj().T @ np.linalg.inv(received @ received.conj().T + len(received) * np.eye(len(received)))
    return np.ascontiguousarray(precoder / np.linalg.norm(precoder)).ravel().view(np.float64)


def _precoder(x: Real, antennas: int) -> tuple[Array, Callable[[Array], Real]]:
    """The precoder at full power, and what carries its gradient back to x."""
    free = x.view(np.complex128).reshape(antennas, -1)
    size = np.linalg.norm(free)
    unit = free / size
    return unit, lambda g: ((g - np.vdot(unit, g).real * unit) / size).ravel().view(np.float64)


def shared(tx: Array, rx: Array, direct: Array) -> float:
    """Pairs on C channels, `[C, K, N]`. The links are one matrix, which for few pairs is the faster form."""
    links = (rx[:, :, None] * tx[:, None]).reshape(-1, tx.shape[-1])

    def function(x: Real) -> tuple[float, Real]:
        v = np.exp(1j * x)
        value, slopes, _ = _sum_rate((links @ v).reshape(direct.shape) + direct)
        return value, -(slopes.conj().ravel() @ links * v).imag

    return _maximize(function, _random(tx.shape[-1]))


def mimo(tx: Array, rx: Array, direct: Array, antennas: int) -> float:
    """`rx` and `direct` have a row for each antenna of each user."""
    elements, users = tx.shape[1], len(rx) // antennas
    others = 1 - np.repeat(np.eye(users), antennas, 1)[:, None]

    def function(x: Real) -> tuple[float, Real]:
        v, (precoder, back) = np.exp(1j * x[:elements]), _precoder(x[elements:], len(tx))
        received = (rx * v) @ tx.T + direct
        heard = (received @ precoder).reshape(users, antennas, -1)
        both = np.stack([heard, heard * others])
        covariance = np.eye(antennas) + both @ both.conj().mT
        slopes = 2 / np.log(2) * np.subtract(*np.linalg.solve(covariance, both)).reshape(len(rx), -1)
        in_phases = -(((slopes.conj() @ precoder.T @ tx) * rx).sum(0) * v).imag
        value = np.subtract(*np.linalg.slogdet(covariance)[1].sum(1)) / np.log(2)
        return value, np.concatenate([in_phases, back(received.conj().T @ slopes)])

    phases = _random(elements)
    return _maximize(function, np.concatenate([phases, _first_precoder((rx * np.exp(1j * phases)) @ tx.T + direct)]))


def least_power(tx: Array, rx: Array, direct: Array, target: float) -> float:
    """Minus the power in dB. The dual uplink's powers come from its fixed point, which starts from the last ones."""
    powers = np.ones(len(rx))

    def function(x: Real) -> tuple[float, Real]:
        nonlocal powers
        v = np.exp(1j * x)
        h = (rx * v) @ tx.T + direct
        for _ in range(500):
            beams = np.linalg.solve(np.eye(len(tx)) + h.conj().T @ (powers[:, None] * h), h.conj().T)
            own = (h * beams.T).sum(1).real
            before, powers = powers, target * (1 - powers * own) / own
            if np.abs(powers / before - 1).max() < 1e-9:
                break
        factor = np.where(np.eye(len(rx), dtype=bool), 1 / target, -1)
        precoder = beams * np.sqrt(np.linalg.solve(factor * np.abs(h @ beams) ** 2, np.ones(len(rx))))
        pull = 2 * powers[:, None] * factor * (h @ precoder).conj() @ precoder.T
        return -10 * np.log10(powers.sum()), -(((pull @ tx) * rx).sum(0) * v).imag * 10 / np.log(10) / powers.sum()

    return _maximize(function, _random(tx.shape[1]))


def connected(tx: Array, rx: Array, direct: Array, size: int) -> float:
    """Pairs. Each block is the Cayley transform of a real symmetric matrix."""
    senders, receivers = (hop.reshape(len(hop), -1, size).transpose(1, 0, 2) for hop in (tx, rx))

    def function(x: Real) -> tuple[float, Real]:
        free = x.reshape(-1, size, size)
        inverse = np.linalg.inv(np.eye(size) - 0.5j * (free + free.mT))
        value, slopes, _ = _sum_rate((receivers @ (2 * inverse - np.eye(size)) @ senders.mT).sum(0) + direct)
        pull = inverse @ (receivers.mT @ slopes.conj() @ senders) @ inverse
        return value, -(pull + pull.mT).imag.ravel()

    return _maximize(function, np.random.default_rng(0).standard_normal(tx.shape[1] * size))


def two_sided(tx: Array, rx: Array, direct: Array, behind: list[int]) -> float:
    """A downlink. Each element has an angle that splits its power, and a phase for each side."""
    elements, side = tx.shape[1], np.isin(np.arange(len(rx)), behind).astype(int)

    def coefficients(x: Real) -> tuple[Array, Array]:
        split, phasors = x[:elements], np.exp(1j * x[elements : 3 * elements]).reshape(2, -1)
        return np.stack([np.cos(split), np.sin(split)]) * phasors, np.stack([-np.sin(split), np.cos(split)]) * phasors

    def function(x: Real) -> tuple[float, Real]:
        (v, turned), (precoder, back) = coefficients(x), _precoder(x[3 * elements :], len(tx))
        received = (rx * v[side]) @ tx.T + direct
        value, slopes, _ = _sum_rate(received @ precoder)
        pull = np.eye(2)[side].T @ ((slopes.conj() @ precoder.T @ tx) * rx)
        return value, np.concatenate(
            [(pull * turned).real.sum(0), -(pull * v).imag.ravel(), back(received.conj().T @ slopes)]
        )

    start = _random(3 * elements)
    return _maximize(
        function, np.concatenate([start, _first_precoder((rx * coefficients(start)[0][side]) @ tx.T + direct)])
    )


def active(tx: Array, rx: Array, direct: Array, budget: float, noise: float) -> float:
    """A downlink. v is scaled onto the budget."""
    elements, heard = tx.shape[1], noise * np.abs(rx) ** 2

    def function(x: Real) -> tuple[float, Real]:
        free, (precoder, back) = x[: 2 * elements].view(np.complex128), _precoder(x[2 * elements :], len(tx))
        arriving = precoder.T @ tx
        load = (np.abs(arriving) ** 2).sum(0) + noise
        scale = np.sqrt(budget / (load @ np.abs(free) ** 2))
        v = scale * free
        received = (rx * v) @ tx.T + direct
        value, slopes, in_noise = _sum_rate(received @ precoder, 1 + heard @ np.abs(v) ** 2)
        in_v = ((slopes @ arriving.conj()) * rx.conj()).sum(0) + 2 * (in_noise @ heard) * v
        price = np.vdot(in_v, v).real / budget
        in_precoder = received.conj().T @ slopes - price * tx.conj() @ (np.abs(v) ** 2 * arriving).T
        return value, np.concatenate([(scale * (in_v - price * load * v)).view(np.float64), back(in_precoder)])

    v = np.exp(1j * _random(elements))
    gain = np.sqrt(budget / ((np.abs(tx) ** 2).mean(0) + noise).sum())
    return _maximize(function, np.concatenate([v.view(np.float64), _first_precoder((rx * gain * v) @ tx.T + direct)]))


def coupled(tx: Array, rx: Array, direct: Array, coupling: Array, seed: int = 0) -> float:
    """Pairs through coupled elements. One LU factorization serves both the rates and their gradient."""

    def function(x: Real) -> tuple[float, Real]:
        v = np.exp(1j * x)
        factors = scipy.linalg.lu_factor(np.eye(len(v)) - coupling * v, overwrite_a=True, check_finite=False)
        arriving = scipy.linalg.lu_solve(factors, tx.T, check_finite=False)
        heard = rx + scipy.linalg.lu_solve(factors, (rx * v).T, trans=1, check_finite=False).T @ coupling
        value, slopes, _ = _sum_rate((rx * v) @ arriving + direct)
        return value, -(((slopes.conj() @ arriving.T) * heard).sum(0) * v).imag

    return _maximize(function, _random(tx.shape[1], seed))


def mimo_pairs(tx: Array, rx: Array, direct: Array, users: int, seed: int = 0) -> float:
    """The arrays have a row for each antenna. A transmitter's beams and its unused power are a unit vector."""
    elements, sending, antennas = tx.shape[1], len(tx) // users, len(rx) // users
    streams, pair = min(sending, antennas), np.arange(users)
    others = 1 - np.repeat(np.eye(users), streams, 1)[:, None]

    def function(x: Real) -> tuple[float, Real]:
        v, free = np.exp(1j * x[:elements]), x[elements:].view(np.complex128).reshape(users, -1)
        size = np.linalg.norm(free, axis=1, keepdims=True)
        unit, blocks = free / size, np.zeros((users, sending, users, streams), complex)
        blocks[pair, :, pair] = unit[:, :-1].reshape(users, sending, streams)
        precoder, received = blocks.reshape(len(tx), -1), (rx * v) @ tx.T + direct
        heard = (received @ precoder).reshape(users, antennas, -1)
        both = np.stack([heard, heard * others])
        covariance = np.eye(antennas) + both @ both.conj().mT
        slopes = 2 / np.log(2) * np.subtract(*np.linalg.solve(covariance, both)).reshape(len(rx), -1)
        in_phases = -(((slopes.conj() @ precoder.T @ tx) * rx).sum(0) * v).imag
        in_unit = np.zeros_like(unit)
        in_unit[:, :-1] = (
            (received.conj().T @ slopes).reshape(users, sending, users, -1)[pair, :, pair].reshape(users, -1)
        )
        in_free = (in_unit - (unit.conj() * in_unit).real.sum(1, keepdims=True) * unit) / size
        value = np.subtract(*np.linalg.slogdet(covariance)[1].sum(1)) / np.log(2)
        return value, np.concatenate([in_phases, in_free.ravel().view(np.float64)])

    beams = np.random.default_rng(seed).standard_normal(2 * users * (sending * streams + 1))
    return _maximize(function, np.concatenate([_random(elements, seed), beams]))
