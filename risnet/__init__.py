"""Learning-augmented control of reconfigurable intelligent surfaces.

The names that are imported here are the public interface. The modules below them may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from risnet.compatibility import paths as _paths
from risnet.files.reading import load_channel as load_channel
from risnet.files.writing import save_channel as save_channel
from risnet.learned.ascent import UnrolledAscent as UnrolledAscent
from risnet.learned.downlink import UnrolledDownlink as UnrolledDownlink
from risnet.learned.head import SurfaceHead as SurfaceHead
from risnet.learned.initializer import LearnedInit as LearnedInit
from risnet.learned.mlp import MLPInit as MLPInit
from risnet.learned.storage import load_model as load_model, pretrained as pretrained, save_model as save_model
from risnet.learned.unrolled import UnrolledAP as UnrolledAP
from risnet.metrics import (
    gains as gains,
    max_isr_db as max_isr_db,
    min_rate as min_rate,
    rates as rates,
    sinr as sinr,
    sum_rate as sum_rate,
)
from risnet.objectives.named import score as score
from risnet.pilots.control.controller import Controller as Controller
from risnet.pilots.estimation import estimate_channel as estimate_channel
from risnet.pilots.loops import ClosedLoop as ClosedLoop, OpenLoop as OpenLoop
from risnet.pilots.policies.policy import PilotPolicy as PilotPolicy
from risnet.pilots.predictors import LearnedPredictor as LearnedPredictor, LinearPredictor as LinearPredictor
from risnet.pilots.radios.frames import measure as measure
from risnet.pilots.rivals import (
    BeamSweep as BeamSweep,
    BestRandomPattern as BestRandomPattern,
    ConditionalSampleMeans as ConditionalSampleMeans,
    GreedyFlips as GreedyFlips,
)
from risnet.pilots.verdicts.verdict import MisfitWarning as MisfitWarning
from risnet.scenarios.coupling import dipole_impedances as dipole_impedances
from risnet.scenarios.downlink import DownlinkScenario as DownlinkScenario
from risnet.scenarios.pairs import Scenario as Scenario
from risnet.solution import Solution as Solution, Status as Status
from risnet.solve import (
    maximize as maximize,
    maximize_min_rate as maximize_min_rate,
    maximize_sum_rate as maximize_sum_rate,
    minimize_power as minimize_power,
    null_interference as null_interference,
    solver as solver,
)
from risnet.solvers.ascent.fractional_programming import FractionalProgramming as FractionalProgramming
from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent as GaussNewtonAscent, SmoothedMaxMin as SmoothedMaxMin
from risnet.solvers.ascent.riemannian_cg import RiemannianCG as RiemannianCG
from risnet.solvers.ascent.subgradient import Subgradient as Subgradient
from risnet.solvers.composition.alternating import AlternatingOptimization as AlternatingOptimization
from risnet.solvers.composition.error_aware import ErrorAware as ErrorAware
from risnet.solvers.composition.on_surface import OnSurface as OnSurface
from risnet.solvers.composition.pipeline import Pipeline as Pipeline
from risnet.solvers.composition.selection import Multistart as Multistart
from risnet.solvers.composition.subsets import SubsetSearch as SubsetSearch
from risnet.solvers.convex.penalty_sca import PenaltySCA as PenaltySCA
from risnet.solvers.convex.semidefinite_relaxation import SemidefiniteRelaxation as SemidefiniteRelaxation
from risnet.solvers.core.driver import (
    Iterate as Iterate,
    IterativeSolver as IterativeSolver,
    PointIterate as PointIterate,
)
from risnet.solvers.core.initializers import EigenInit as EigenInit, RandomInit as RandomInit
from risnet.solvers.core.stage import Stage as Stage
from risnet.solvers.discrete.exhaustive import ExhaustiveSearch as ExhaustiveSearch
from risnet.solvers.discrete.quantization import (
    GradualQuantization as GradualQuantization,
    Rounding as Rounding,
    StraightThroughQuantizer as StraightThroughQuantizer,
)
from risnet.solvers.discrete.tabu_search import DiscreteSearch as DiscreteSearch
from risnet.solvers.downlink.best_precoder import best_precoder as best_precoder
from risnet.solvers.downlink.precoders import (
    WMMSE as WMMSE,
    MaxMinPrecoder as MaxMinPrecoder,
    NoSurface as NoSurface,
    ZeroForcing as ZeroForcing,
)
from risnet.solvers.nulling.alternating_projection import (
    AlternatingProjection as AlternatingProjection,
    MomentumAP as MomentumAP,
)
from risnet.solvers.nulling.feasibility import feasibility as feasibility
from risnet.solvers.nulling.gauss_newton import GaussNewtonNulling as GaussNewtonNulling
from risnet.solvers.nulling.line_of_sight import (
    LineOfSightNulling as LineOfSightNulling,
    sufficient_side as sufficient_side,
)
from risnet.solvers.nulling.projected_gradient import ProjectedGradient as ProjectedGradient
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP as SignalSeekingAP
from risnet.support.phasors import retraction as retraction, tangent as tangent
from risnet.surfaces.states import phase_index as phase_index
from risnet.surfaces.surface import Surface as Surface
from risnet.systems.aging import with_age as with_age
from risnet.systems.channel import Channel as Channel
from risnet.systems.csi_error import with_csi_error as with_csi_error
from risnet.systems.downlink import Downlink as Downlink
from risnet.systems.features import Feature as Feature
from risnet.systems.mimo import MimoDownlink as MimoDownlink
from risnet.systems.mimo_pairs import MimoChannel as MimoChannel
from risnet.systems.mutual_coupling import coupling_from_impedances as coupling_from_impedances
from risnet.systems.rates import rate_slopes as rate_slopes
from risnet.version import __version__ as __version__

if TYPE_CHECKING:
    from risnet import plot as plot
    from risnet.experiments.comparison import compare as compare


__all__ = [name for name, value in globals().items() if callable(value) and value.__module__.startswith("risnet.")]
__all__ += ["compare", "plot"]
_paths.keep_old_names()


def __getattr__(name: str) -> Any:
    """These load SciPy, Matplotlib or Lightning, and so wait for their first use."""
    if name == "compare":
        return importlib.import_module("risnet.experiments.comparison").compare
    if name in ("plot", "training"):
        return importlib.import_module(f"risnet.{name}")
    raise AttributeError(f"module 'risnet' has no attribute {name!r}")
