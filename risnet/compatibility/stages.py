"""The stages that `risnet.solver` used to be built of, and other names whose modules are gone."""

from typing import Any

import torch
from torch import Tensor, nn

from risnet.compatibility.wrappers import (
    AtLeastPower as AtLeastPower,
    OnArchitecture as OnArchitecture,
    Shared as Shared,
)
from risnet.learned.description import STAGE_NAMES
from risnet.objectives.named import as_objective, score as score
from risnet.pilots.verdicts.verdict import MisfitWarning as MisfitWarning
from risnet.recipes.ideal_pairs import has_strong_null, take_one_step
from risnet.recipes.nulling import null_might_win
from risnet.solution import Solution, SurfaceSolution
from risnet.solvers.composition.answers import AsItIs as AsItIs
from risnet.solvers.composition.held import OnCentreChannel as OnCentreChannel
from risnet.solvers.core.high_snr import at_moderate_snr, excess_snr
from risnet.solvers.core.pool import best_of
from risnet.solvers.core.search import Search, in_view
from risnet.solvers.core.stage import Composite
from risnet.solvers.core.views import on_circle
from risnet.solvers.nulling.alternating_projection import MomentumAP
from risnet.solvers.nulling.fallbacks import retry_null, verify_null
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.surfaces.geometry import Geometry
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.model import PAIRS
from risnet.systems.rates import by_link as by_link, rate_slopes as rate_slopes, rates_of as rates_of


class _Retired(Composite):
    """Holds its arguments by name, and runs `recipe` on them."""

    def __init__(self, **parts: Any) -> None:
        super().__init__()
        for name, part in parts.items():
            setattr(self, name, nn.ModuleList(part) if isinstance(part, list) else part)

    def recipe(self: Any, search: Search) -> None:
        raise NotImplementedError

    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        search = Search(links, as_objective(getattr(self, "objective", "sum_rate")), history, start)
        self.recipe(search)
        return search.best


class Improve(_Retired):
    def recipe(self: Any, search: Search) -> None:
        search.improve(self.stage, afresh=self.afresh)


class BySystem(_Retired):
    def recipe(self: Any, search: Search) -> None:
        search.run(self.pairs if search.links.model is PAIRS else self.downlink)


class OneStep(_Retired):
    def recipe(self: Any, search: Search) -> None:
        search.run(self.rest, where=take_one_step(search))


class UntilNulled(_Retired):
    aims_at_null, features = True, Feature.PAIRS | ~Feature.ANY_SYSTEM

    def recipe(self: Any, search: Search) -> None:
        search.run(self.first, verify_null)
        for stage in (*self.fallbacks, self.last_resort):
            retry_null(search, stage, even_if_infeasible=stage is self.last_resort)


class NullFloor(_Retired):
    aims_at_null = None

    def recipe(self: Any, search: Search) -> None:
        search.improve(self.nulling, self.polish, where=null_might_win(search), afresh=True)


class NullFirst(_Retired):
    aims_at_null = False

    def recipe(self: Any, search: Search) -> None:
        roomy = search.links.has_room_for_a_null
        search.run(self.null if roomy else self.search)
        nulled, strong = (
            search.converged & roomy,
            has_strong_null(search.links, search.best.point) & search.converged & roomy,
        )
        search.improve(self.climb, where=strong)
        search.improve(self.search, where=~strong & roomy, afresh=True)
        if self.polish is not None:
            search.improve(self.polish, where=~(strong & search.converged & (excess_snr(search.links) == 1)))
            search.run(self.floor, where=~nulled)


class BestOf(_Retired):
    def recipe(self: Any, search: Search) -> None:
        search.run(best_of(*([stage] for stage in self.stages)))


class OnCircle(_Retired):
    def recipe(self: Any, search: Search) -> None:
        search.run(in_view(on_circle, self.stage))


class AtModerateSNR(_Retired):
    def recipe(self: Any, search: Search) -> None:
        search.run(at_moderate_snr(self.stage, follow=self.follow))


class FinishNull(MomentumAP):
    first_check = 28

    def __init__(self, first_check: int = 28, check_every: int = 8) -> None:
        super().__init__(max_iterations=120)
        self.first_check, self.check_every = first_check, check_every


class ApproachNull(SignalSeekingAP):
    start_rounds = 3

    def __init__(self) -> None:
        super().__init__(steps=10)


Architecture = Geometry
Cooled, Settling, Approaching, Reflection = AtModerateSNR, FinishNull, ApproachNull, SurfaceSolution
STAGE_NAMES.update(AtLeastPower=AtLeastPower, Cooled=Cooled, Settling=Settling, Approaching=Approaching)
