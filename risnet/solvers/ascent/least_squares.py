"""Damped linear least squares in the phases, the inner problem of both Gauss-Newton solvers."""

import torch
from torch import Tensor
from torch.nn.functional import pad

# Up to 128 rows MKL factorizes without blocks, which at that size takes three times as long as a larger matrix.
UNBLOCKED, BLOCKED = range(112, 129), 136


class DampedLeastSquares:
    """Minimizes |J x + r|^2 + |x|^2 over real x, for any number of r after one factorization.

    `jacobian` is J^T with complex entries, `[B, N, R]`; real and imaginary parts count as separate rows.
    The factor is the smaller of N x N and 2R x 2R, so time and memory grow linearly in N.
    """

    def __init__(self, jacobian: Tensor) -> None:
        self.columns = torch.view_as_real(jacobian).flatten(-2)
        self.wide = self.columns.shape[1] > self.columns.shape[2]
        normal = self.columns.mT @ self.columns if self.wide else self.columns @ self.columns.mT
        self.padding = BLOCKED - normal.shape[-1] if normal.shape[-1] in UNBLOCKED and normal.is_cpu else 0
        normal = pad(normal, (0, self.padding) * 2) if self.padding else normal
        diagonal = normal.diagonal(dim1=-2, dim2=-1)
        diagonal.mul_(1 + 16 * torch.finfo(normal.dtype).eps).add_(1)  # the first term outweighs rounding
        # The matrix is symmetric, and its transpose is in LAPACK's layout. With blocks, the lower factor is the faster.
        is_blocked = normal.shape[-1] >= BLOCKED
        factor = torch.linalg.cholesky_ex(normal.mT, upper=not is_blocked).L
        self.factor = factor.mT if is_blocked else factor

    def solve(self, residual: Tensor) -> Tensor:
        """x, `[B, N]`, for a complex r, `[B, R]`. It is zero where the factorization broke down."""
        return self.solve_each(residual.unsqueeze(1)).squeeze(1)

    def solve_each(self, residuals: Tensor) -> Tensor:
        """The same for several, `[B, count, R]` to `[B, count, N]`."""
        r = torch.view_as_real(residuals).flatten(-2)
        x = self._divide(r) @ self.columns.mT if self.wide else self._divide(r @ self.columns.mT)
        return -x.nan_to_num(0, 0, 0)

    def apply(self, x: Tensor) -> Tensor:
        """J x as complex numbers, `[B, R]`."""
        return torch.view_as_complex((x.unsqueeze(1) @ self.columns).reshape(len(x), -1, 2))

    def _divide(self, row: Tensor) -> Tensor:
        column = (pad(row, (0, self.padding)) if self.padding else row).mT
        half = torch.linalg.solve_triangular(self.factor.mT, column, upper=False)
        return torch.linalg.solve_triangular(self.factor, half, upper=True).mT[..., : row.shape[-1]]
