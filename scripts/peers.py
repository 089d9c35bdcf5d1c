"""What a competent user would write without risnet: one channel at a time, in NumPy, SciPy and Pymanopt.

Each peer takes one channel's `tx` and `rx`, already scaled to unit power and noise.
"""

import numpy as np
import pymanopt
import scipy.optimize
import scipy.special
from numpy.typing import NDArray

Array = NDArray[np.complex128]
Real = NDArray[np.float64]


def powers(gains: Array) -> tuple[Real, Real]:
    received = gains.real**2 + gains.imag**2
    signal = received.diagonal().copy()
    np.fill_diagonal(received, 0)
    return signal, received.sum(1)


def alternating_projection(tx: Array, rx: Array) -> Array:
    """Eigenvector start, then AP with its projector precomputed, until the maximum ISR is below -60 dB."""
    users, elements = tx.shape
    links = (rx[:, None] * tx[None])[~np.eye(users, dtype=bool)]
    projector = np.eye(elements) - links.conj().T @ np.linalg.solve(links @ links.conj().T, links)
    desired = rx * tx
    v = desired.conj().T @ np.linalg.eigh(desired @ desired.conj().T)[1][:, -1]
    v /= np.abs(v)
    for iteration in range(1, 10_001):
        v = projector @ v
        v /= np.abs(v)
        if iteration % 10 == 0:
            signal, interference = powers((rx * v) @ tx.T)
            if (interference < 1e-6 * signal).all():
                break
    return v


def conjugate_gradient(tx: Array, rx: Array) -> Array:
    """The AP loop, then Pymanopt's default conjugate gradient with a closed-form factored gradient."""
    manifold = pymanopt.manifolds.ComplexCircle(tx.shape[1])
    tx_conj, rx_conj = tx.conj(), rx.conj()

    @pymanopt.function.numpy(manifold)
    def cost(v: Array) -> float:
        signal, interference = powers((rx * v) @ tx.T)
        return -float(np.log2(1 + signal / (interference + 1)).sum())

    @pymanopt.function.numpy(manifold)
    def gradient(v: Array) -> Array:
        gains = (rx * v) @ tx.T
        signal, interference = powers(gains)
        total = signal + interference + 1
        slopes = gains * (1 / total - 1 / (interference + 1))[:, None]
        np.fill_diagonal(slopes, gains.diagonal() / total)
        return -2 / np.log(2) * ((slopes @ tx_conj) * rx_conj).sum(0)

    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0)
    return np.asarray(optimizer.run(problem, initial_point=alternating_projection(tx, rx)).point)


def subgradient(tx: Array, rx: Array) -> Array:
    """The paper's subgradient method: 10,000 steps of 0.05, or 1,000 without a new best."""
    v = np.exp(2j * np.pi * np.random.default_rng(0).random(tx.shape[1]))
    tx_conj, rx_conj = tx.conj(), rx.conj()
    best, best_v, best_at = -1.0, v, 0
    for iteration in range(10_000):
        gains = (rx * v) @ tx.T
        signal, interference = powers(gains)
        sinr = signal / (interference + 1)
        k = sinr.argmin()
        if sinr[k] > best:
            best, best_v, best_at = sinr[k], v, iteration
        elif iteration - best_at >= 1000:
            break
        slopes = -sinr[k] * gains[k]
        slopes[k] = gains[k, k]
        ascent = (slopes @ tx_conj) * rx_conj[k]
        v = v + 0.05 / np.linalg.norm(ascent) * ascent
        v /= np.abs(v)
    return best_v


def downlink_lbfgs(tx: Array, rx: Array, direct: Array, weights: Real, fair: bool = False) -> tuple[Array, Array]:
    """SciPy's L-BFGS over the phases and the precoder, which is scaled to full power, from one random start.

    It climbs the weighted sum rate, or with `fair` a soft minimum of the rates whose temperature falls.
    """
    (antennas, elements), users = tx.shape, len(rx)
    tx_conj, rx_conj = tx.conj(), rx.conj()

    def unpack(x: Real) -> tuple[Array, Array, float]:
        free = x[elements:].view(np.complex128).reshape(antennas, users)
        size = float(np.linalg.norm(free))
        return np.exp(1j * x[:elements]), free / size, size

    def cost(x: Real, temperature: float) -> tuple[float, Real]:
        v, precoder, size = unpack(x)
        received = (rx * v) @ tx.T + direct
        gains = received @ precoder
        signal, interference = powers(gains)
        total = signal + interference + 1
        rates = np.log(total / (interference + 1))
        value, shares = float(weights @ rates), weights
        if fair:
            value = -temperature * scipy.special.logsumexp(-rates / temperature)
            shares = np.exp((value - rates) / temperature)
        slopes = gains * (1 / total - 1 / (interference + 1))[:, None]
        np.fill_diagonal(slopes, gains.diagonal() / total)
        slopes *= 2 * shares[:, None]
        in_v = ((slopes @ precoder.conj().T @ tx_conj) * rx_conj).sum(0)
        in_precoder = received.conj().T @ slopes
        in_precoder = (in_precoder - np.vdot(precoder, in_precoder).real * precoder) / size
        return -value, -np.concatenate([(in_v * v.conj()).imag, in_precoder.ravel().view(np.float64)])

    phases = 2 * np.pi * np.random.default_rng(0).random(elements)
    received = (rx * np.exp(1j * phases)) @ tx.T + direct
    precoder = received.conj().T @ np.linalg.inv(received @ received.conj().T + users * np.eye(users))
    x = np.concatenate([phases, (precoder / np.linalg.norm(precoder)).ravel().view(np.float64)])
    for temperature in (0.3, 0.05, 0.01) if fair else (1.0,):
        x = scipy.optimize.minimize(cost, x, (temperature,), "L-BFGS-B", jac=True).x
    return unpack(x)[:2]
