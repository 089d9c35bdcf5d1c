"""Earlier places of modules and classes, and earlier names of arguments. Programs, pickles and configs use them."""

import importlib
import sys
from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import Any

from risnet.compatibility import stages
from risnet.learned.architecture import our_stages
from risnet.systems import rates

# Where a module is now, and then where it has been. All are below `risnet`.
MOVED = {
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
    "solvers.ascent.utilities": "solvers.gauss_newton_ascent",
    "solvers.nulling.gauss_newton": "solvers.gauss_newton_nulling",
    "solvers.discrete.tabu_search": "solvers.discrete.search solvers.discrete_search",
    "solvers.discrete.quantization": "solvers.quantization learned.quantizer",
    "compatibility.stages": "solvers.fallbacks solvers.nulling.as_a_start "
    "solvers.ascent.cooling solvers.ascent.warm_start",
}
INTO_FOLDERS = {  # modules that were directly in `solvers`
    "ascent": "fractional_programming riemannian_cg subgradient",
    "convex": "penalty_sca semidefinite_relaxation",
    "nulling": "alternating_projection feasibility line_of_sight projected_gradient signal_seeking",
}
RETIRED = {  # names that are now in `compatibility.stages`, by the module that had them
    "solvers.selection": "Improve BySystem",
    "solvers.solution": "Reflection",
    "solvers.nulling.fallbacks": "UntilNulled",
    "solvers.nulling.alternating_projection": "Settling",
    "solvers.nulling.signal_seeking": "Approaching",
}
LOWERED = {"solvers.objectives": "by_link rate_slopes", "metrics": "rates_of"}  # they are now in `systems.rates`


def keep_old_names() -> None:
    """Make all of those work."""
    in_folders = {
        f"solvers.{f}.{name}": f"solvers.{name}" for f, names in INTO_FOLDERS.items() for name in names.split()
    }
    for new, places in (MOVED | in_folders).items():
        for old in places.split():
            _register(f"risnet.{old}", importlib.import_module(f"risnet.{new}"))
    for module, names in RETIRED.items():
        vars(sys.modules[f"risnet.{module}"]).update({name: getattr(stages, name) for name in names.split()})
    for module, names in LOWERED.items():
        vars(sys.modules[f"risnet.{module}"]).update({name: getattr(rates, name) for name in names.split()})
    for cls in set(our_stages().values()):
        for method in {"solve", "start"} & vars(cls).keys():
            setattr(cls, method, _taking_v(vars(cls)[method]))


def _register(path: str, module: ModuleType) -> None:
    parent, _, name = path.rpartition(".")
    if parent not in sys.modules:
        _register(parent, ModuleType(parent))
    sys.modules[path] = vars(sys.modules[parent])[name] = module


def _taking_v(method: Callable[..., Any]) -> Callable[..., Any]:
    """The argument after `links` used to be called v."""

    @wraps(method)
    def renamed(self: Any, links: Any, *others: Any, **keywords: Any) -> Any:
        return method(self, links, *([keywords.pop("v")] if "v" in keywords else []), *others, **keywords)

    return renamed
