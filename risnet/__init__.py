"""Learning-augmented control of reconfigurable intelligent surfaces.

The names here are the public interface. The modules below them may change.
"""

from risnet.channels.channel import Channel
from risnet.channels.estimation import with_csi_error
from risnet.channels.files.reading import load_channel
from risnet.channels.files.writing import save_channel
from risnet.channels.models import Scenario
from risnet.learned.initializer import LearnedInit
from risnet.learned.mlp import MLPInit
from risnet.learned.quantizer import StraightThroughQuantizer
from risnet.learned.storage import load_model, pretrained, save_model
from risnet.learned.unrolled import UnrolledAP
from risnet.metrics import max_isr_db, min_rate, rates, sum_rate
from risnet.solve import maximize_min_rate, maximize_sum_rate, null_interference, solver
from risnet.solvers.alternating_projection import AlternatingProjection, MomentumAP
from risnet.solvers.discrete_search import DiscreteSearch
from risnet.solvers.error_aware import ErrorAware
from risnet.solvers.feasibility import feasibility
from risnet.solvers.fractional_programming import FractionalProgramming
from risnet.solvers.gauss_newton_ascent import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.gauss_newton_nulling import GaussNewtonNulling
from risnet.solvers.initializers import EigenInit, RandomInit
from risnet.solvers.line_of_sight import LineOfSightNulling, sufficient_side
from risnet.solvers.penalty_sca import PenaltySCA
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.projected_gradient import ProjectedGradient
from risnet.solvers.quantization import GradualQuantization, Rounding, phase_index
from risnet.solvers.riemannian_cg import RiemannianCG
from risnet.solvers.selection import Multistart
from risnet.solvers.semidefinite_relaxation import SemidefiniteRelaxation
from risnet.solvers.signal_seeking import SignalSeekingAP
from risnet.solvers.solution import Solution, Status
from risnet.solvers.subgradient import Subgradient

__version__ = "0.1.0"

__all__ = [
    "AlternatingProjection",
    "Channel",
    "DiscreteSearch",
    "EigenInit",
    "ErrorAware",
    "FractionalProgramming",
    "GaussNewtonAscent",
    "GaussNewtonNulling",
    "GradualQuantization",
    "LearnedInit",
    "LineOfSightNulling",
    "MLPInit",
    "MomentumAP",
    "Multistart",
    "PenaltySCA",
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
    "Status",
    "StraightThroughQuantizer",
    "Subgradient",
    "UnrolledAP",
    "feasibility",
    "load_channel",
    "load_model",
    "max_isr_db",
    "maximize_min_rate",
    "maximize_sum_rate",
    "min_rate",
    "null_interference",
    "phase_index",
    "pretrained",
    "rates",
    "save_channel",
    "save_model",
    "solver",
    "sufficient_side",
    "sum_rate",
    "with_csi_error",
]
