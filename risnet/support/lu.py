"""Solves by LU factorization, for matrices that may be large.

After `torch.set_num_threads`, MKL fails or hangs when torch factorizes a batch of large matrices on several threads.
So such a batch gets one thread.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from risnet.support.threads import one_thread

LARGEST_SAFE = 128  # rows


def _safely(matrices: Tensor) -> AbstractContextManager[None]:
    is_at_risk = matrices.shape[-1] > LARGEST_SAFE and matrices.shape[:-2].numel() > 1
    return one_thread() if is_at_risk else nullcontext()


def solve(matrices: Tensor, sides: Tensor, left: bool = True) -> Tensor:
    """As `torch.linalg.solve`, but a singular matrix is no error."""
    with _safely(matrices):
        solution: Tensor = torch.linalg.solve_ex(matrices, sides, left=left).result
    return solution


def inverse(matrices: Tensor) -> Tensor:
    """As `torch.linalg.inv`, likewise."""
    with _safely(matrices):
        inverted: Tensor = torch.linalg.inv_ex(matrices).inverse
    return inverted


class Factors:
    """For several solves with the same matrices. Autograd is faster through `solve`, so it gets that instead."""

    def __init__(self, matrices: Tensor) -> None:
        self.matrices = matrices
        with _safely(matrices):
            self.factors = None if matrices.requires_grad else torch.linalg.lu_factor_ex(matrices)[:2]

    def solve(self, sides: Tensor, left: bool = True) -> Tensor:
        """As `solve`."""
        if self.factors is None:
            return solve(self.matrices, sides, left)
        solution: Tensor = torch.linalg.lu_solve(*self.factors, sides, left=left)
        return solution
