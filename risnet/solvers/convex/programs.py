"""What the CVXPY baselines share."""

import threading
from types import ModuleType
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from risnet.systems.links import Links

ComplexArray = NDArray[np.complex128]

# A compiled program holds its parameters, and CVXPY and CVXOPT keep global state, so threads must take turns.
ONE_AT_A_TIME = threading.Lock()


def require_cvxpy() -> ModuleType:
    """The cvxpy module, or an error that names the extra."""
    try:
        import cvxopt  # noqa: F401
        import cvxpy
    except ImportError as error:
        raise ImportError(
            "this solver needs CVXPY and CVXOPT: install the extra 'convex', as in pip install '.[convex]'"
        ) from error
    return cvxpy


def solved(problem: Any, solver: str) -> bool:
    """Solve a CVXPY problem, and say whether it gave a point. Callers judge that point themselves.

    These are the steps of `problem.solve`, less its warning of inaccuracy, which only a global filter could silence.
    """
    try:
        data, chain, inverse = problem.get_problem_data(solver, enforce_dpp=True, solver_opts={})
        solution = chain.invert(chain.solve_via_data(problem, data, solver_opts={}), inverse)
    except require_cvxpy().SolverError:
        return False
    if solution.status not in ("optimal", "optimal_inaccurate"):
        return False
    problem.unpack(solution)
    return True


def lifted_links(links: Links) -> ComplexArray:
    """`[B, K, K, N + 1]`: each link with its direct part appended, so that gain = link . [v, 1]."""
    lifted = torch.cat([links.dense(), links.direct.unsqueeze(-1)], -1)
    return lifted.detach().cpu().numpy().astype(np.complex128)


def worst_sinr(gains: ComplexArray) -> NDArray[np.float64]:
    """The minimum SINR of gains `[..., K, K]`."""
    received = np.abs(gains) ** 2
    own = np.eye(gains.shape[-1], dtype=bool)
    return (received[..., own] / (np.where(own, 0, received).sum(-1) + 1)).min(-1)
