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
from risnet.solvers.core.stage import ANY_SYSTEM, Stage
from risnet.solvers.initializers import fixed_answer
from risnet.support.arrays import Array, coefficients, complex_dtype, per_user
from risnet.support.batching import choose, map_tensors, take
from risnet.support.checks import one_of
from risnet.support.modes import numerics
from risnet.surfaces.kinds import geometry_of
from risnet.surfaces.paths import Cascade
from risnet.systems.downlink import Downlink, DownlinkModel, normalized
from risnet.systems.dual import DualModel
from risnet.systems.links import Links
from risnet.systems.system import System
from risnet.systems.uplink import max_min_precoder

FAIR_TEMPERATURES = (0.1, 0.01, 0.001)  # the search begins far from the optimum, so the first is a high one


def best_precoder(link: System, v: Answer, objective: str = "sum_rate", weights: Array | None = None) -> Tensor:
    """The precoder `[..., M, K]` that does best with the coefficients v, at the base station's full power.

    It is differentiable in v and in the channel, so a network need only choose v. The minimum rate is exact for
    single antennas. For the sum rate, it is the best of the local optima that K + 1 starts lead to.

    Args:
        link: a `Downlink` or `MimoDownlink`.
        v: `[..., N]`, or a `Solution`. It is used as it is, whatever its magnitudes.
        objective: "sum_rate" or "min_rate".
        weights: `[..., K]`, each user's weight in the sum rate.

    >>> import risnet
    >>> best_precoder(risnet.DownlinkScenario().sample(5, generator=0), torch.ones(100)).shape
    torch.Size([5, 8, 3])
    """
    if not isinstance(link, Downlink) or not isinstance(link.model, DownlinkModel):
        raise TypeError(f"best_precoder needs a Downlink or MimoDownlink, got {type(link).__name__}")
    goal = OBJECTIVES[one_of("objective", objective, RATES)]
    goal.check_weights(weights)
    with numerics(link.device):
        received = heard_under(link, v)
        shape, rows = (
            (*received.shape[:-2], link.users),
            received.reshape(-1, *received.shape[-2:]).to(torch.complex128),
        )
        if goal.is_fair and link.model.antennas == 1:
            precoder = max_min_precoder(rows)
        else:
            weight = per_user("weights", 1.0 if weights is None else weights, shape, link.device).reshape(
                -1, link.users
            )
            precoder = _by_duality(rows, weight, DualModel(link.model.antennas), goal)
        amplitude = link.power.sqrt()[..., None, None]
        return (precoder.reshape(received.mT.shape) * amplitude).to(received.dtype)


class OtherPrecoders(Stage):
    """Under a shared setting, each channel may do better by serving other users. This tries that for the sum rate."""

    systems, universal, unit_modulus = ANY_SYSTEM, True, False

    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        setting, precoder = links.split(start)
        received, model = links.received(setting).flatten(0, 1), DualModel(links.model.antennas)
        alone = _without_a_surface(received, links.weights.flatten(0, 1), model)
        other = model.to_downlink(received, alone.split(_search(alone, SUM_RATE, 9, 1e-3))[1]).view_as(precoder)
        gain = (links.weights * (links.rates(links.point(setting, other)) - links.rates(start))).sum(-1)
        return fixed_answer(
            links, links.point(setting, torch.where(gain[..., None, None] > 0, other, precoder)), history
        )


def _without_a_surface(received: Tensor, weights: Tensor, model: DualModel) -> Links:
    return Links(Cascade(received.new_zeros(*received.shape, 1)), received, weights, model, None)


def heard_under(link: System, answer: Answer) -> Tensor:
    """`[..., K A, M]`: what each antenna hears from each of the base station's, in units of the noise at full power."""
    v = coefficients(answer).to(link.device)
    check_coefficients(link, v)
    if getattr(answer, "amplifier_noise", None) is not None:
        raise ValueError("an active surface's budget ties its v to the precoder, so the two are chosen together")
    dtype = torch.promote_types(link.dtype, complex_dtype(v))
    made = v.to(dtype) if geometry_of(answer).is_plain else cast(Any, answer).to(link.device, dtype)
    return received_under(link.to(dtype).links(), made)


def _by_duality(received: Tensor, weights: Tensor, model: DualModel, objective: Objective) -> Tensor:
    """Search for how the users send in the dual uplink, without autograd.

    A last Newton step is then taken with autograd. At a maximum it hardly moves, but it has the maximum's derivative.
    """
    links = _without_a_surface(received, weights, model)
    if not len(links):
        return received.mT
    with torch.no_grad():
        fixed = map_tensors(Tensor.detach, links)
        point = _search(fixed, objective)
        for _ in range(2):
            point = _newton_step(fixed, point, objective)
    return model.to_downlink(received, links.split(_newton_step(links, point, objective))[1])


def _search(links: Links, objective: Objective, steps: int = 100, tolerance: float = 1e-6) -> Tensor:
    """From equal powers; and for the sum rate, from each user's having most of the power."""
    count = links.users + 1 if not objective.is_fair and links.users > 1 else 1
    batch = torch.arange(len(links), device=links.direct.device)
    favour = 1 + 3 * torch.eye(links.users + 1, links.users, device=batch.device).flip(0)[:count]
    copies = take(links, batch.repeat_interleave(count))
    factors = favour.repeat_interleave(links.model.antennas, -1).tile(len(links), 1).unsqueeze(-1)
    point = copies.point(
        copies.direct.new_ones(len(copies), 1), normalized(factors * links.model.initial_precoder(copies.direct))
    )
    for temperature in FAIR_TEMPERATURES if objective.is_fair else objective.temperatures:
        point = LBFGS(objective, steps, tolerance, 3, temperature, only_precoder=True).solve(copies, point, False).point
    return point[batch * count + score(objective, copies, point).view(-1, count).argmax(-1)]


def _newton_step(links: Links, point: Tensor, objective: Objective) -> Tensor:
    """The Hessian comes from differences of the gradient. Where the step loses, only its derivative is kept."""

    def slope(links: Links, point: Tensor) -> tuple[Tensor, Tensor]:
        rates, gradient = links.linearize(point)
        value, shares = objective.smooth(links, rates, objective.temperatures[-1])
        return value, gradient(shares)

    value, gradient = slope(links, point)
    with torch.no_grad():
        batch, size = gradient.shape
        owner = torch.arange(batch, device=point.device).repeat_interleave(size)
        copies = take(map_tensors(Tensor.detach, links), owner)
        nudges = 1e-6 * torch.eye(size, dtype=gradient.dtype, device=point.device).tile(batch, 1)
        ahead, behind = (slope(copies, copies.move(point[owner], sign * nudges))[1] for sign in (1, -1))
        curvature = ((behind - ahead) / 2e-6).view(batch, size, size).nan_to_num(0, 0, 0)
        inverse = torch.linalg.pinv((curvature + curvature.mT) / 2, rtol=1e-6, hermitian=True)
    step = (inverse @ gradient.unsqueeze(-1)).squeeze(-1)
    with torch.no_grad():
        gains = slope(links, links.move(point, step))[0] >= value - 1e-12
    return links.move(point, choose(gains, step, step - step.detach()))
