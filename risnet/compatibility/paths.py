"""Earlier places of modules and classes. Programs, pickles and configs use them."""

import importlib
import sys
from types import ModuleType

# Where a module is now, and then where it has been. All are below `risnet`.
MOVED = {
    "solution": "solvers.solution",
    "support.phasors": "torus",
    "support.units": "channels.units",
    "systems.channel": "channels.channel",
    "systems.downlink": "channels.downlink",
    "systems.csi_error": "channels.estimation",
    "surfaces.surface": "channels.surface",
    "scenarios.pairs": "channels.models",
    "scenarios.downlink": "channels.site",
    "scenarios.distribution": "channels.sampling",
    "files.reading": "channels.files.reading",
    "files.writing": "channels.files.writing",
    "learned.description": "learned.architecture",
    "pilots.estimators.kalman": "pilots.kalman pilots.control.kalman",
    "pilots.estimators.from_powers": "pilots.phaseless.estimator pilots.estimators.phaseless.estimator",
    "pilots.estimators.phaseless.rounds": "pilots.phaseless.rounds",
    "pilots.control.policy_strategy": "pilots.policies.policy_strategy",
    "solvers.composition.alternating": "solvers.downlink.alternating",
    "solvers.composition.answers": "solvers.core.answers",
    "solvers.composition.modules": "solvers.core.modules",
    "solvers.ascent.rate_ascents": "solvers.gauss_newton_ascent solvers.ascent.utilities",
    "solvers.nulling.gauss_newton": "solvers.gauss_newton_nulling",
    "solvers.discrete.tabu_search": "solvers.discrete.search solvers.discrete_search",
    "solvers.discrete.quantization": "solvers.quantization learned.quantizer",
    "compatibility.stages": "solvers.fallbacks solvers.nulling.as_a_start solvers.ascent.cooling "
    "solvers.ascent.warm_start solvers.objectives solvers.shared solvers.on_architecture "
    "solvers.downlink.least_power surfaces.architecture solvers.high_snr solvers.composition.high_snr",
}
INTO_FOLDERS = {  # modules that were one folder higher
    "solvers.ascent": "fractional_programming riemannian_cg subgradient",
    "solvers.convex": "penalty_sca semidefinite_relaxation",
    "solvers.nulling": "alternating_projection feasibility line_of_sight projected_gradient signal_seeking",
    "solvers.core": "stage driver search initializers",
    "solvers.composition": "pipeline selection on_surface error_aware",
    "pilots.radios": "frames radio_setup",
    "pilots.estimators": "bilinear calibration linear phaseless",
    "pilots.verdicts": "misfit",
    "pilots.control": "controller cohorts strategies probing one_link problem policy_strategy",
    "pilots.policies": "policy power_policy site_filter",
}
RETIRED = {  # names that `compatibility.stages` has, by the module that had them
    "solvers.composition.selection": "Improve BySystem BestOf",
    "solvers.composition.on_surface": "OnCircle",
    "solvers.composition.modules": "AsItIs",
    "solution": "Reflection",
    "metrics": "rates_of",
    "pilots.verdicts.misfit": "MisfitWarning",
    "solvers.nulling.fallbacks": "UntilNulled",
    "solvers.nulling.alternating_projection": "Settling FinishNull",
    "solvers.nulling.signal_seeking": "Approaching ApproachNull",
}


def keep_old_names() -> None:
    """Make all of those work."""
    in_folders = {
        f"{folder}.{name}": f"{folder.partition('.')[0]}.{name}"
        for folder, names in INTO_FOLDERS.items()
        for name in names.split()
    }
    for new, places in (in_folders | MOVED).items():
        for old in places.split():
            _register(f"risnet.{old}", importlib.import_module(f"risnet.{new}"))
    retired = sys.modules["risnet.compatibility.stages"]
    for module, names in RETIRED.items():
        vars(sys.modules[f"risnet.{module}"]).update({name: getattr(retired, name) for name in names.split()})


def _register(path: str, module: ModuleType) -> None:
    parent, _, name = path.rpartition(".")
    if parent not in sys.modules:
        _register(parent, ModuleType(parent))
    sys.modules[path] = vars(sys.modules[parent])[name] = module
