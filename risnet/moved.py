"""Earlier places of the solvers' modules, which pickled models and configs name."""

import importlib
import sys

MOVED = {
    "alternating_projection": "nulling.alternating_projection",
    "discrete_search": "discrete.search",
    "fallbacks": "nulling.fallbacks",
    "feasibility": "nulling.feasibility",
    "fractional_programming": "ascent.fractional_programming",
    "gauss_newton_ascent": "ascent.utilities",
    "gauss_newton_nulling": "nulling.gauss_newton",
    "line_of_sight": "nulling.line_of_sight",
    "penalty_sca": "convex.penalty_sca",
    "projected_gradient": "nulling.projected_gradient",
    "quantization": "discrete.quantization",
    "riemannian_cg": "ascent.riemannian_cg",
    "semidefinite_relaxation": "convex.semidefinite_relaxation",
    "signal_seeking": "nulling.signal_seeking",
    "subgradient": "ascent.subgradient",
}


def keep_old_places() -> None:
    """Let each module be imported from its earlier place too."""
    for old, new in MOVED.items():
        module = sys.modules[f"risnet.solvers.{old}"] = importlib.import_module(f"risnet.solvers.{new}")
        setattr(sys.modules["risnet.solvers"], old, module)
