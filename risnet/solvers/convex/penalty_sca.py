"""Successive convex approximation with a penalty for the max-min problem, a baseline of the paper."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from risnet.solution import History, Solution, Status
from risnet.solvers.convex.programs import ONE_AT_A_TIME, ComplexArray, lifted_links, require_cvxpy, solved, worst_sinr
from risnet.solvers.core.initializers import random_start
from risnet.solvers.core.stage import Stage
from risnet.support.checks import number, whole
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links

FIRST_PENALTY = 0.03
PENALTY_GROWTH = 2.0


class PenaltySCA(Stage):
    """Maximize the minimum rate over |v_n| <= 1, then push v to unit modulus with a growing penalty.

    Each iteration replaces every SINR by a concave lower bound and solves a cone program, a sample at a
    time. The penalty is in 1/N - 1/|v|^2. Without an initial point it begins at random.

    Args:
        max_iterations: the most programs a sample.
        tolerance: the penalty grows once an iteration changes the minimum SINR by less than this share.
    """

    def __init__(self, max_iterations: int = 1000, tolerance: float = 3e-4) -> None:
        super().__init__()
        require_cvxpy()
        self.max_iterations = whole("max_iterations", max_iterations)
        self.tolerance = number("tolerance", tolerance, 0)

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        start = random_start(links, seed=0) if start is None else start.detach()
        pairs = zip(lifted_links(links), start.cpu().numpy().astype(np.complex128), strict=True)
        answers = [self._solve_one(lifted, point) for lifted, point in pairs]
        v, steps, status = (torch.as_tensor(np.array(x), device=start.device) for x in zip(*answers, strict=True))
        v = v.to(start.dtype)
        return Solution(v, steps, status, History.along(links, [start, v]) if history else None)

    def _solve_one(self, lifted: ComplexArray, v: ComplexArray) -> tuple[ComplexArray, int, int]:
        sinr = float(worst_sinr(lifted @ np.append(v, 1)))
        penalty, steps, status = 0.0, 0, Status.OUT_OF_ITERATIONS
        while steps < self.max_iterations:
            with ONE_AT_A_TIME:
                better = _program(len(lifted), len(v)).improve(lifted, v, sinr, penalty) if sinr > 0 else None
            if better is None:
                status = Status.STALLED
                break
            v, steps, before = better, steps + 1, sinr
            sinr = float(worst_sinr(lifted @ np.append(v, 1)))
            if abs(sinr - before) <= self.tolerance * before:
                if np.abs(v).min() > 0.999:
                    status = Status.CONVERGED
                    break
                penalty = penalty * PENALTY_GROWTH or FIRST_PENALTY
        return np.exp(1j * np.angle(v)), steps, int(status)


class _Program:
    """Maximize min_k (lower bound on SINR_k) - penalty / (lower bound on |v|^2), in real variables."""

    def __init__(self, users: int, elements: int) -> None:
        cp = require_cvxpy()
        self.point = cp.Variable((2, elements))
        worst, energy = cp.Variable(), cp.Variable()
        x = cp.hstack([self.point[0], self.point[1], 1])
        self.signal = cp.Parameter((users, 2 * elements + 1))
        self.leakage = [cp.Parameter((2 * users, 2 * elements + 1)) for _ in range(users)]
        self.tangent, self.penalty = cp.Parameter(2 * elements + 1), cp.Parameter(nonneg=True)
        self.portion = cp.Parameter(users, nonneg=True)
        bounds = [self.signal[k] @ x - cp.sum_squares(self.leakage[k] @ x) for k in range(users)]
        constraints = [bound >= self.portion[k] * worst for k, bound in enumerate(bounds)]
        constraints += [cp.norm(self.point, axis=0) <= 1, energy <= self.tangent @ x]
        self.problem = cp.Problem(cp.Maximize(worst - self.penalty * cp.inv_pos(energy)), constraints)

    def improve(self, lifted: ComplexArray, v: ComplexArray, sinr: float, penalty: float) -> ComplexArray | None:
        """The next point, from |s|^2 / D >= 2 Re(conj(y) s) - |y|^2 D with y = s / D at v."""
        gains, own = lifted @ np.append(v, 1), np.eye(len(lifted), dtype=bool)
        y = gains[own] / ((np.abs(gains) ** 2 * ~own).sum(-1) + 1)
        signal = 2 * _real_part(y.conj()[:, None] * lifted[own])
        signal[:, -1] -= np.abs(y) ** 2
        own_sinr = np.abs(y * gains[own])  # dividing by it keeps every term near 1 at any SNR
        self.signal.value, self.portion.value = signal / own_sinr[:, None], sinr / own_sinr
        for k, parameter in enumerate(self.leakage):
            rows = lifted[k] * (np.abs(y[k]) / np.sqrt(own_sinr[k]) * ~own[k])[:, None]
            parameter.value = np.concatenate([_real_part(rows), _real_part(-1j * rows)])
        self.tangent.value = np.concatenate([2 * v.real, 2 * v.imag, [-np.vdot(v, v).real]]) / len(v)
        self.penalty.value = penalty
        if not solved(self.problem, solver="CLARABEL"):
            return None
        return self.point.value[0] + 1j * self.point.value[1]


def _real_part(rows: ComplexArray) -> np.ndarray:
    """The real rows that give Re(rows . [v, 1]) from [Re v, Im v, 1]."""
    return np.concatenate([rows[:, :-1].real, -rows[:, :-1].imag, rows[:, -1:].real], -1)


_program = lru_cache(maxsize=8)(_Program)
