"""Learning-augmented control of reconfigurable intelligent surfaces.

The names here are the public interface. The modules below them may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from risnet.channels.channel import Channel
from risnet.channels.downlink import Downlink
from risnet.channels.estimation import with_csi_error
from risnet.channels.files.reading import load_channel
from risnet.channels.files.writing import save_channel
from risnet.channels.models import Scenario
from risnet.channels.site import DownlinkScenario
from risnet.channels.surface import Surface
from risnet.learned.downlink import UnrolledDownlink
from risnet.learned.initializer import LearnedInit
from risnet.learned.mlp import MLPInit
from risnet.learned.quantizer import StraightThroughQuantizer
from risnet.learned.storage import load_model, pretrained, save_model
from risnet.learned.unrolled import UnrolledAP
from risnet.metrics import gains, max_isr_db, min_rate, rates, sinr, sum_rate
from risnet.moved import keep_old_places
from risnet.pilots.controller import Controller
from risnet.pilots.estimation import estimate_channel
from risnet.pilots.frames import measure
from risnet.pilots.loops import ClosedLoop, OpenLoop
from risnet.pilots.policy import PilotPolicy
from risnet.solve import maximize, maximize_min_rate, maximize_sum_rate, null_interference, solver
from risnet.solvers.ascent.fractional_programming import FractionalProgramming
from risnet.solvers.ascent.riemannian_cg import RiemannianCG
from risnet.solvers.ascent.subgradient import Subgradient
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.convex.penalty_sca import PenaltySCA
from risnet.solvers.convex.semidefinite_relaxation import SemidefiniteRelaxation
from risnet.solvers.discrete.quantization import GradualQuantization, Rounding, phase_index
from risnet.solvers.discrete.search import DiscreteSearch
from risnet.solvers.downlink.alternating import AlternatingOptimization
from risnet.solvers.downlink.precoders import WMMSE, MaxMinPrecoder, NoSurface, ZeroForcing
from risnet.solvers.driver import Iterate, IterativeSolver
from risnet.solvers.error_aware import ErrorAware
from risnet.solvers.initializers import EigenInit, RandomInit
from risnet.solvers.nulling.alternating_projection import AlternatingProjection, MomentumAP
from risnet.solvers.nulling.feasibility import feasibility
from risnet.solvers.nulling.gauss_newton import GaussNewtonNulling
from risnet.solvers.nulling.line_of_sight import LineOfSightNulling, sufficient_side
from risnet.solvers.nulling.projected_gradient import ProjectedGradient
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.solvers.objectives import rate_slopes, score
from risnet.solvers.on_surface import OnSurface
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.selection import Multistart
from risnet.solvers.solution import Solution, Status
from risnet.solvers.stage import Stage
from risnet.torus import retraction, tangent

if TYPE_CHECKING:
    from risnet import plot
    from risnet.experiments.comparison import compare

__version__ = "0.2.0"

__all__ = [
    "WMMSE",
    "AlternatingOptimization",
    "AlternatingProjection",
    "Channel",
    "ClosedLoop",
    "Controller",
    "DiscreteSearch",
    "Downlink",
    "DownlinkScenario",
    "EigenInit",
    "ErrorAware",
    "FractionalProgramming",
    "GaussNewtonAscent",
    "GaussNewtonNulling",
    "GradualQuantization",
    "Iterate",
    "IterativeSolver",
    "LearnedInit",
    "LineOfSightNulling",
    "MLPInit",
    "MaxMinPrecoder",
    "MomentumAP",
    "Multistart",
    "NoSurface",
    "OnSurface",
    "OpenLoop",
    "PenaltySCA",
    "PilotPolicy",
    "Pipeline",
    "ProjectedGradient",
    "RandomInit",
    "RiemannianCG",
    "Rounding",
    "Scenario",
    "SemidefiniteRelaxation",
    "SignalSeekingAP",
    "SmoothedMaxMin",
    "Solution",
    "Stage",
    "Status",
    "StraightThroughQuantizer",
    "Subgradient",
    "Surface",
    "UnrolledAP",
    "UnrolledDownlink",
    "ZeroForcing",
    "compare",
    "estimate_channel",
    "feasibility",
    "gains",
    "load_channel",
    "load_model",
    "max_isr_db",
    "maximize",
    "maximize_min_rate",
    "maximize_sum_rate",
    "measure",
    "min_rate",
    "null_interference",
    "phase_index",
    "plot",
    "pretrained",
    "rate_slopes",
    "rates",
    "retraction",
    "save_channel",
    "save_model",
    "score",
    "sinr",
    "solver",
    "sufficient_side",
    "sum_rate",
    "tangent",
    "with_csi_error",
]

keep_old_places()


def __getattr__(name: str) -> Any:
    """These load SciPy, Matplotlib or Lightning, and so wait for their first use."""
    if name == "compare":
        return importlib.import_module("risnet.experiments.comparison").compare
    if name in ("plot", "training"):
        return importlib.import_module(f"risnet.{name}")
    raise AttributeError(f"module 'risnet' has no attribute {name!r}")
