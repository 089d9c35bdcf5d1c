"""The best precoder for given coefficients, differentiable in them and in the channel."""

from typing import Any, cast

import torch
from torch import Tensor

from risnet.metrics import Answer, check_coefficients, received_under
from risnet.objectives.named import OBJECTIVES, RATES, score
from risnet.objectives.objective import Objective
from risnet.objectives.rates import SUM_RATE
from risnet.solution import Solution
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.streams import OnPrecoders, stream_steps
from risnet.solvers.core.stage import ANY_SYSTEM, Stage
from risnet.solvers.implicit.newton import Newton
from risnet.solvers.initializers import fixed_answer
from risnet.support.arrays import Array, coefficients, complex_dtype, per_user
from risnet.support.batching import choose, take
from risnet.support.checks import one_of
from risnet.support.modes import numerics, traced
from risnet.surfaces.kinds import geometry_of
from risnet.systems.amplified import AmplifiedLinks
from risnet.systems.dual import DualModel
from risnet.systems.links import Links
from risnet.systems.model import SystemModel, normalized
from risnet.systems.system import System
from risnet.systems.uplink import max_min_precoder

MOST_HESSIANS = 40  # of the Newton steps that end the search
FAIR_TEMPERATURES = (0.1, 0.01, 0.001)  # the search begins far from the optimum, so the first is a high one


def has_a_best_precoder(model: SystemModel) -> bool:
    """Whether `best_precoder` serves that kind of system."""
    return model.has_a_dual or model.as_streams() is not None


def best_precoder(link: System, v: Answer, objective: str = "sum_rate", weights: Array | None = None) -> Tensor:
    """The precoder `[..., M, K]` that does best with the coefficients v, at the base station's full power.

    It is differentiable in v and in the channel, so a network need only choose v. The minimum rate is exact for
    single antennas. For the sum rate, it is the best of the local optima that K + 1 starts lead to.

    Args:
        link: a `Downlink` or `MimoDownlink`. For a `MimoChannel` it gives `[..., K, M, min(M, A)]`, with power control.
        v: `[..., N]`, or a `Solution`. It is used as it is, whatever its magnitudes.
        objective: "sum_rate" or "min_rate".
        weights: `[..., K]`, each user's weight in the sum rate.

    >>> import risnet
    >>> best_precoder(risnet.DownlinkScenario().sample(5, generator=0), torch.ones(100)).shape
    torch.Size([5, 8, 3])
    """
    if not isinstance(link, System) or not has_a_best_precoder(link.model):
        raise TypeError(f"best_precoder needs a Downlink, MimoDownlink or MimoChannel, got {type(link).__name__}")
    goal = OBJECTIVES[one_of("objective", objective, RATES)]
    goal.check_weights(weights)
    with numerics(link.device):
        received = heard_under(link, v)
        shape = (*received.shape[:-2], link.users)
        weight = per_user("weights", 1.0 if weights is None else weights, shape, link.device).reshape(-1, link.users)
        precoder = _precoder_for(received.reshape(-1, *received.shape[-2:]), weight, link.model, goal)
        return link.model.at_power(precoder.reshape(*shape[:-1], *precoder.shape[1:]), link.power).to(received.dtype)


def with_best_precoder(links: Links, setting: Tensor, objective: Objective) -> Tensor:
    """The point of a setting and its best precoder, on any links. It is differentiable in both.

    While torch is tracing, the search cannot run, and the precoder is that of regularized zero forcing.
    """
    if not links.model.has_precoder or objective.sets_precoder or traced():
        return links.point(setting)
    goal, setting = OBJECTIVES[objective.metric], links.split(links.point(setting))[0]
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

    systems, universal = ANY_SYSTEM, True

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self.objective = objective

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        setting = links.split(start)[0]
        made = setting if links.controls is None else links.controls.rounded(setting)[0]
        return fixed_answer(links, with_best_precoder(links, made, self.objective), history)


class OtherPrecoders(Stage):
    """Under a shared setting, each channel may do better by serving other users. This tries that for the sum rate."""

    systems, universal, unit_modulus = ANY_SYSTEM, True, False

    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        setting, precoder = links.split(start)
        received, model = links.received(setting).flatten(0, 1), DualModel(links.model.antennas)
        alone = Links.of_received(received, links.weights.flatten(0, 1), model)
        other = model.to_downlink(received, alone.split(_search(alone, SUM_RATE, 9, 1e-3))[1]).view_as(precoder)
        gain = (links.weights * (links.rates(links.point(setting, other)) - links.rates(start))).sum(-1)
        return fixed_answer(
            links, links.point(setting, torch.where(gain[..., None, None] > 0, other, precoder)), history
        )


def heard_under(link: System, answer: Answer) -> Tensor:
    """`[..., K A, M]`: what each antenna hears from each of the base station's, in units of the noise at full power."""
    v = coefficients(answer).to(link.device)
    check_coefficients(link, v)
    if getattr(answer, "amplifier_noise", None) is not None:
        raise ValueError("an active surface's budget ties its v to the precoder, so the two are chosen together")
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
    batch = torch.arange(len(links), device=links.direct.device)
    favour = 1 + 3 * torch.eye(links.users + 1, links.users, device=batch.device).flip(0)[:count]
    copies = take(links, batch.repeat_interleave(count))
    factors = copies.spread(favour.repeat_interleave(links.model.antennas, -1).tile(len(links), 1)).unsqueeze(-1)
    point = copies.point(
        copies.direct.new_ones(len(copies), 1), normalized(factors * links.model.initial_precoder(copies.direct))
    )
    for temperature in FAIR_TEMPERATURES if objective.is_fair else objective.temperatures:
        point = LBFGS(objective, steps, tolerance, 3, temperature, only_precoder=True).solve(copies, point, False).point
    return point[batch * count + score(objective, copies, point).view(-1, count).argmax(-1)]


def _precoder_of_pairs(links: Links, objective: Objective) -> Tensor:
    """All streams count alike at first. For the sum rate, each pair is also tried alone, and left out."""
    model: Any = links.model
    if not len(links):
        return links.model.initial_precoder(links.direct)
    with torch.no_grad():
        ones, setting = torch.ones_like(links.weights), links.direct.new_ones(len(links), 1)
        all_alike = OnPrecoders(stream_steps(links, objective, 60, 2e-3, continuation=8, cold=True), objective)
        point = all_alike.solve(links, first := links.point(setting), False).point
        if objective.is_fair:
            point = (
                LBFGS(objective, 60, 1e-5, 3, FAIR_TEMPERATURES[-1], only_precoder=True)
                .solve(links, point, False)
                .point
            )
        elif links.users > 1:
            alone = torch.eye(links.users, dtype=ones.dtype, device=ones.device)
            levels = [*alone, *(1 - alone)[: links.users * (links.users > 2)]]
            beams = (model.beams(links.split(first)[1]) * level.clamp_min(0.03)[:, None, None] for level in levels)
            others = torch.stack([links.point(setting, model.from_caller(x, ones)) for x in beams], 1).flatten(0, 1)
            batch = torch.arange(len(links), device=ones.device)
            copies = take(links, batch.repeat_interleave(len(levels)))
            others = OnPrecoders(stream_steps(links, objective, 20, 0.02), objective).solve(copies, others, False).point
            other = others[batch * len(levels) + score(objective, copies, others).view(len(links), -1).argmax(-1)]
            point = choose(score(objective, links, other) > score(objective, links, point), other, point)
    found = Newton(objective, MOST_HESSIANS, only_precoder=True).solve(links, point, False)
    return cast(Tensor, links.split(found.point)[1])
