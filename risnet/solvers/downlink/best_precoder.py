"""The best precoder for given coefficients, differentiable in them and in the channel."""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from risnet.metrics import Answer, check_coefficients, received_under
from risnet.objectives.named import RATES, as_objective
from risnet.objectives.objective import Objective
from risnet.objectives.own import ObjectiveFunction, OwnObjective
from risnet.objectives.rates import MIN_RATE, SUM_RATE
from risnet.problem import Problem
from risnet.solution import Solution, as_solution
from risnet.solvers.ascent.quasi_newton import LBFGS, QuasiNewton
from risnet.solvers.ascent.streams import for_the_precoders, stream_steps
from risnet.solvers.core.initializers import fixed_answer
from risnet.solvers.core.pool import from_points, one_attempt
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Stage
from risnet.solvers.downlink.less_power import solve_own
from risnet.solvers.implicit.newton import Newton
from risnet.support.arrays import Array, coefficients, complex_dtype, per_user
from risnet.support.checks import one_of
from risnet.support.derivatives import refuse_tangents, refuse_transforms
from risnet.support.errors import warn
from risnet.support.grouping import Grouping
from risnet.support.modes import numerics, traced
from risnet.support.phasors import squared
from risnet.surfaces.kinds import geometry_of
from risnet.surfaces.surface import Surface
from risnet.systems.amplified import AmplifiedLinks
from risnet.systems.downlink import DOWNLINK
from risnet.systems.dual import CROWDED_SNR, DualModel
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.model import SystemModel, normalized
from risnet.systems.system import System
from risnet.systems.uplink import max_min_precoder

MOST_HESSIANS = 40  # of the Newton steps that end the search
OWN_STEPS, OWN_HESSIANS = 100, 3  # the same for an objective of the user's own, after so many quasi-Newton steps
TIED = "an active surface's budget ties its v to the precoder, so the two are chosen together"
FAIR_TEMPERATURES = (0.1, 0.01, 0.001)  # the search begins far from the optimum, so the first is a high one


def has_a_best_precoder(model: SystemModel) -> bool:
    """Whether `best_precoder` serves that kind of system."""
    return model.has_a_dual or model.as_streams() is not None


def best_precoder(
    link: System, v: Answer, objective: str | ObjectiveFunction = "sum_rate", weights: Array | None = None
) -> Tensor:
    """The precoder `[..., M, K]` that does best with the coefficients v, at the base station's full power.

    It is differentiable in v and in the channel, so a network need only choose v. The minimum rate is exact for
    single antennas. For the sum rate, it is the best of the local optima that K + 1 starts lead to.

    Args:
        link: a `Downlink` or `MimoDownlink`. For a `MimoChannel` it gives `[..., K, M, min(M, A)]`, with power control.
        v: `[..., N]`, or a `Solution`. It is used as it is, whatever its magnitudes.
        objective: "sum_rate", "min_rate", or a function as in `risnet.maximize`. That one gets less power where it
            is higher for it.
        weights: `[..., K]`, each user's weight in the sum rate.

    >>> import risnet
    >>> best_precoder(risnet.DownlinkScenario().sample(5, generator=0), torch.ones(100)).shape
    torch.Size([5, 8, 3])
    """
    if not isinstance(link, System) or not has_a_best_precoder(link.model):
        raise TypeError(f"best_precoder needs a Downlink, MimoDownlink or MimoChannel, got {type(link).__name__}")
    goal = as_objective(objective)
    goal.check_weights(weights)
    if not (goal == MIN_RATE and link.model is DOWNLINK):  # that one has a closed form
        refuse_transforms("best_precoder")
    with numerics(link.device):
        received = heard_under(link, v)
        if isinstance(goal, OwnObjective):
            return cast(Tensor, with_precoder(as_solution(v, link.model), Problem(goal), link).precoder)
        one_of("objective", objective, RATES)
        shape = (*received.shape[:-2], link.users)
        weight = per_user("weights", 1.0 if weights is None else weights, shape, link.device).reshape(-1, link.users)
        precoder = _precoder_for(received.reshape(-1, *received.shape[-2:]), weight, link.model, goal)
        return link.model.at_power(precoder.reshape(*shape[:-1], *precoder.shape[1:]), link.power).to(received.dtype)


def with_precoder(answer: Solution, problem: Problem, channel: System) -> Solution:
    """The answer with the best precoder for this problem. Its setting stays, unless amplifiers tie the two together."""

    def solve(posed: Problem, link: System, start: Answer | None) -> Solution:
        stage = BestPrecoder(posed.objective)
        stage.unit_modulus = False
        return stage.solve_problem(posed, link, start)

    surface = problem.surface if problem.is_active else _surface_of(answer)
    posed, setting = replace(problem, surface=surface).with_whole_blocks(), replace(answer, precoder=None, history=None)
    if isinstance(problem.objective, OwnObjective) and not traced():
        found = solve_own(solve, posed, channel, setting, full_power=False)
    else:
        found = solve(posed, channel, setting)
    if problem.is_active:
        return found
    missed = Grouping(found.batch_shape, answer.shared_axes(found.batch_shape)).grouped(found.status).amax(1)
    status = (
        torch.maximum(answer.status, missed.view_as(answer.status))
        if problem.objective.sets_precoder
        else answer.status
    )
    return replace(answer, precoder=found.precoder, precoder_axes=found.precoder_axes, status=status)


def _surface_of(answer: Solution) -> Surface | None:
    """One that can make the answer. Plain coefficients need none."""
    if answer.amplifier_noise is not None:
        raise ValueError(TIED)
    if answer.behind is not None:
        return Surface(behind=answer.behind.reshape(-1, answer.behind.shape[-1])[:1].nonzero()[:, 1].tolist())
    return None if answer.scattering is None else Surface(connected=answer.scattering.shape[-1])


def with_best_precoder(links: Links, setting: Tensor, objective: Objective) -> Tensor:
    """The point of a setting and its best precoder for the sum or the minimum rate, on any links. It is differentiable.

    While torch is tracing, the search cannot run, and the precoder is that of regularized zero forcing.
    """
    if not has_a_best_precoder(links.model) or objective.sets_precoder:
        return links.point(setting)
    if traced():
        if not torch.compiler.is_compiling():  # then it is `torch.func`, whose derivative would be of another function
            received = links.received(links.split(links.point(setting))[0])
            refuse_tangents("the best precoder", [received])
            if received.requires_grad:
                refuse_transforms("the best precoder")
            warn("torch.vmap cannot search for the best precoder, so the answer has that of regularized zero forcing")
        return links.point(setting)
    goal, setting = MIN_RATE if objective.is_fair else SUM_RATE, links.split(links.point(setting))[0]
    if not isinstance(links, AmplifiedLinks):
        return links.point(
            setting, _precoder_for(links.received(setting), links.weights, links.model, goal).to(setting.dtype)
        )
    precise, dtype, setting = links.double().smoothed(), setting.dtype, setting.to(torch.complex128)
    with torch.no_grad():  # it leaves out how the precoder loads the amplifiers
        first = _precoder_for(precise.received(setting), precise.weights, links.model, goal)
    found = Newton(goal, MOST_HESSIANS, only_precoder=True).solve(precise, precise.point(setting, first), False)
    return links.point(*links.split(found.point.to(dtype)))


class BestPrecoder(Stage):
    """Keeps its initial point's setting, as the surface makes it, and finds the best precoder for that."""

    features = Feature.ALL

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self.objective, self.works_on_links = objective, not isinstance(objective, OwnObjective)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        if not self.works_on_links and not traced():
            return fixed_answer(links, self._for_an_own_objective(links, start), history)
        setting = links.split(start)[0]
        made = setting if links.controls is None else links.controls.rounded(setting)[0]
        return fixed_answer(links, with_best_precoder(links, made, self.objective), history)

    def _for_an_own_objective(self, links: Links, start: Tensor) -> Tensor:
        """The best precoders for the two rates are further initial points."""
        setting, ascent = links.split(start)[0], QuasiNewton(self.objective, OWN_STEPS, patience=10)
        ascent.only_precoder = True
        with torch.no_grad():
            firsts = [start, *(with_best_precoder(links, setting, goal) for goal in (SUM_RATE, MIN_RATE))]
            best = from_points(Search(links, self.objective, False), torch.stack(firsts, 1), ascent).winner
        point = links.point(setting, links.split(best.point)[1])
        if torch.is_grad_enabled():  # Newton's steps give it its derivative
            return Newton(self.objective, OWN_HESSIANS, only_precoder=True).solve(links, point, False).point
        return point


def other_precoders(search: Search) -> None:
    """Under the same setting, a channel of a downlink may get a higher sum rate by serving other users."""
    links, start = search.links, search.best.point
    setting, precoder = links.split(start)
    received, model = links.received(setting).flatten(0, -3), DualModel(links.model.antennas)
    alone = Links.of_received(received, links.weights.flatten(0, -2), model)
    other = model.to_downlink(received, alone.split(_search(alone, SUM_RATE, 9, 1e-3))[1]).view_as(precoder)
    gain = (links.weights * (links.rates(links.point(setting, other)) - links.rates(start))).sum(-1)
    search.jump(links.point(setting, torch.where(gain[..., None, None] > 0, other, precoder)))


def heard_under(link: System, answer: Answer) -> Tensor:
    """`[..., K A, M]`: what each antenna hears from each of the base station's, in units of the noise at full power."""
    v = coefficients(answer).to(link.device)
    check_coefficients(link, v)
    if getattr(answer, "amplifier_noise", None) is not None:
        raise ValueError(TIED)
    dtype = torch.promote_types(link.dtype, complex_dtype(v))
    made = v.to(dtype) if geometry_of(answer).is_plain else cast(Any, answer).to(link.device, dtype)
    return received_under(link.to(dtype).links(), made)


def _precoder_for(received: Tensor, weights: Tensor, system: SystemModel, objective: Objective) -> Tensor:
    """In double precision, for `[B, K A, M]`; or for `[B, C, K A, M]`, where a user's rate is its mean over C channels.

    A downlink's search is for how the users send in the dual uplink. Newton's last steps give the maximum's derivative.
    """
    if received.ndim > 3 and not objective.is_fair:  # in a sum, each channel is on its own
        each = _precoder_for(received.flatten(0, 1), weights.flatten(0, 1), system, objective)
        return each.unflatten(0, weights.shape[:2])
    if system.as_streams() is not None:
        return _precoder_of_pairs(Links.of_received(received.to(torch.complex128), weights.double(), system), objective)
    received, model = received.to(torch.complex128), DualModel(received.shape[-2] // weights.shape[-1])
    if received.shape[-2] > received.shape[-1]:  # as in `views.dual_uplink`
        snr = squared(received).sum(-1, keepdim=True).amax(-2, keepdim=True)
        received = received * (snr / CROWDED_SNR).clamp_min(1).rsqrt()
    if objective.is_fair and model.antennas == 1 and received.ndim == 3:
        return max_min_precoder(received)
    if not len(received):
        return received.mT
    links = Links.of_received(received, weights.double(), model)
    with torch.no_grad():
        point = _search(links, objective)
    point = Newton(objective, MOST_HESSIANS, only_precoder=True).solve(links, point, False).point
    return model.to_downlink(received, links.split(point)[1])


def _search(links: Links, objective: Objective, steps: int = 100, tolerance: float = 1e-6) -> Tensor:
    """From equal powers; and for the sum rate, from each user's having most of the power."""
    count = links.users + 1 if not objective.is_fair and links.users > 1 else 1
    favours = 1 + 3 * torch.eye(links.users + 1, links.users, device=links.device).flip(0)[:count]
    even, setting = links.model.initial_precoder(links.direct), links.direct.new_ones(len(links), 1)
    factors = favours.repeat_interleave(links.model.antennas, -1).unsqueeze(-1)
    points = torch.stack([links.point(setting, normalized(factor * even)) for factor in factors], 1)
    temperatures = FAIR_TEMPERATURES if objective.is_fair else objective.temperatures
    ascents = (LBFGS(objective, steps, tolerance, 3, heat, only_precoder=True) for heat in temperatures)
    return from_points(Search(links, objective, False), points, *ascents).winner.point


def _precoder_of_pairs(links: Links, objective: Objective) -> Tensor:
    """All streams count alike at first. For the sum rate, each pair is also tried alone, and left out."""
    model: Any = links.model
    if not len(links):
        return links.model.initial_precoder(links.direct)
    with torch.no_grad():
        ones, setting = torch.ones_like(links.weights), links.direct.new_ones(len(links), 1)
        search = Search(links, objective, False, first := links.point(setting))
        pool = one_attempt(search, for_the_precoders(stream_steps(objective, 60, 2e-3, continuation=8, cold=True)))
        if objective.is_fair:
            pool = pool.after(LBFGS(objective, 60, 1e-5, 3, FAIR_TEMPERATURES[-1], only_precoder=True))
        elif links.users > 1:
            alone = torch.eye(links.users, dtype=ones.dtype, device=ones.device)
            levels = [*alone, *(1 - alone)[: links.users * (links.users > 2)]]
            beams = (model.beams(links.split(first)[1]) * level.clamp_min(0.03)[:, None, None] for level in levels)
            others = torch.stack([links.point(setting, model.from_caller(x, ones)) for x in beams], 1)
            pool += from_points(search, others, for_the_precoders(stream_steps(objective, 20, 0.02)))
    found = Newton(objective, MOST_HESSIANS, only_precoder=True).solve(links, pool.winner.point, False)
    return cast(Tensor, links.split(found.point)[1])
