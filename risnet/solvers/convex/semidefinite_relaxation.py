"""Semidefinite relaxation of the max-min problem, a baseline of the paper and an upper bound."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from risnet.solution import History, Solution, Status
from risnet.solvers.convex.programs import ONE_AT_A_TIME, ComplexArray, lifted_links, require_cvxpy, solved, worst_sinr
from risnet.solvers.core.stage import Stage
from risnet.support.checks import number, whole
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links


@dataclass(frozen=True, repr=False)
class BoundedSolution(Solution):
    """A solution with `upper_bound`, `[...]`: no v reaches a higher minimum rate, in bit/s/Hz."""

    upper_bound: Tensor = field(kw_only=True)


class SemidefiniteRelaxation(Stage):
    """Maximize the minimum rate over V = v v^H without its rank constraint, then draw points from V.

    It bisects on the SINR, with one semidefinite program a step, a sample at a time. That takes seconds at
    N = 36 and grows as N^3. Any v passed in is ignored. The solution's `upper_bound` rests on a dual
    certificate that is checked here, so it holds even where the program was solved inexactly.

    Args:
        tolerance: the relative width of the SINR interval at which the bisection ends.
        draws: Gaussian draws, of which the best is kept.
        seed: of those draws.
    """

    def __init__(self, tolerance: float = 1e-3, draws: int = 1000, seed: int = 0) -> None:
        super().__init__()
        require_cvxpy()
        self.tolerance = number("tolerance", tolerance, 1e-9)
        self.draws, self.seed = whole("draws", draws, 1), whole("seed", seed)

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        answers = [self._solve_one(lifted) for lifted in lifted_links(links)]
        v, steps, status, bound = (
            torch.as_tensor(np.array(x), device=links.direct.device) for x in zip(*answers, strict=True)
        )
        v = v.to(links.direct.dtype)
        record = History.along(links, [v]) if history else None
        return BoundedSolution(v, steps, status, record, upper_bound=(1 + bound).log2().to(v.real.dtype))

    def _solve_one(self, lifted: ComplexArray) -> tuple[ComplexArray, int, int, float]:
        users, _, size = lifted.shape
        own = np.eye(users)
        signal, interference = (np.einsum("kj,kjm,kjn->kmn", mask, lifted.conj(), lifted) for mask in (own, 1 - own))
        covariance = np.eye(size, dtype=np.complex128)
        low = float(worst_sinr(np.linalg.norm(lifted, axis=-1)))  # what V = I reaches
        high = bound = float((np.abs(lifted[own == 1]).sum(-1) ** 2).min())  # no interference, all in phase
        steps, status = 0, Status.CONVERGED
        while low > 0 and high > low * (1 + self.tolerance):
            target, steps = float(np.sqrt(low * high)), steps + 1
            with ONE_AT_A_TIME:
                answer = _program(users, size).test(signal - target * interference, target)
            if answer is None:
                status = Status.STALLED
                break
            margin, ceiling, found = answer
            if margin >= 0:
                low, covariance = target, found
            else:
                high = target
            if ceiling < 0:
                bound = target
        return self._randomize(lifted, covariance), steps, int(status), bound

    def _randomize(self, lifted: ComplexArray, covariance: ComplexArray) -> ComplexArray:
        values, vectors = np.linalg.eigh(covariance)
        noise = np.random.default_rng(self.seed).standard_normal((self.draws, 2 * len(values))).view(np.complex128)
        phases = np.angle((noise * np.sqrt(values.clip(0))) @ vectors.T)
        points = np.exp(1j * (phases - phases[:, -1:]))
        return points[worst_sinr(np.einsum("kjn,dn->dkj", lifted, points)).argmax(), :-1]


class _Program:
    """The dual of: maximize the margin min_k tr(M_k V) - c_k over V >= 0 with a unit diagonal.

    The dual has only K + N + 1 variables, which CVXOPT exploits: it is many times faster here than SCS or
    Clarabel. Hermitian matrices enter in their real form, of twice the size.
    """

    def __init__(self, users: int, size: int) -> None:
        cp = require_cvxpy()
        self.forms, self.needs = cp.Parameter((4 * size**2, users)), cp.Parameter(users)
        self.weights, self.diagonal = cp.Variable(users, nonneg=True), cp.Variable(size)
        mixture = cp.reshape(self.forms @ self.weights, (2 * size, 2 * size), order="C")
        self.dominated = cp.diag(cp.hstack([self.diagonal, self.diagonal])) - mixture >> 0
        objective = cp.Minimize(cp.sum(self.diagonal) - self.needs @ self.weights)
        self.problem = cp.Problem(objective, [self.dominated, cp.sum(self.weights) == 1])

    def test(self, forms: ComplexArray, target: float) -> tuple[float, float, ComplexArray] | None:
        """The margin, a certain ceiling on it, and V; or None if the solver gave up."""
        users, size, _ = forms.shape
        scale = np.linalg.norm(forms, axis=(1, 2))
        forms, needs = forms / scale[:, None, None], target / scale
        self.forms.value = np.block([[forms.real, -forms.imag], [forms.imag, forms.real]]).reshape(users, -1).T
        self.needs.value = needs
        if not solved(self.problem, solver="CVXOPT"):
            return None
        # Weak duality holds for any weights >= 0 and any diagonal, however inexact.
        weights, diagonal = self.weights.value.clip(0), self.diagonal.value
        slack = np.linalg.eigvalsh(np.tensordot(weights, forms, 1) - np.diag(diagonal))[-1]
        x = self.dominated.dual_value
        covariance = x[:size, :size] + x[size:, size:] + 1j * (x[size:, :size] - x[:size, size:])
        return float(self.problem.value), float(diagonal.sum() + size * slack - weights @ needs), covariance


_program = lru_cache(maxsize=8)(_Program)
