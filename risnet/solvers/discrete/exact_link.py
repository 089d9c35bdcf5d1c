"""The best states for a single link, exactly, after Ren, Shen, Li, Chen and Luo (arXiv:2211.04704).

The gain is the direct link plus one point for each control, out of the S that its states offer. Turn a direction
once round the circle, and let each control take the point that lies farthest that way. It then walks round the convex
hull of its points. So one sort of all the edges, and one cumulative sum, give every gain that can be the largest.
"""

import math

import torch
from torch import Tensor

from risnet.solvers.discrete.quantization import states_of
from risnet.support.limits import MAX_SHARED_STATES
from risnet.systems.links import Links

POINTS_AT_ONCE = 2**18


def has_an_exact_answer(links: Links) -> bool:
    """Whether this is one link, through elements with a finite set of states. Every objective then wants its gain."""
    states = links.geometry.states
    is_one_link = links.direct.shape[1:] == (1, 1) and links.is_linear
    return is_one_link and states is not None and states.count * links.elements <= MAX_SHARED_STATES


@torch.no_grad()
def exact_answer(links: Links) -> Tensor:
    """The best point of links that `has_an_exact_answer` accepts."""
    states, paths, direct = states_of(links, None), links.dense()[:, 0, 0], links.direct[:, 0, 0]
    every = torch.arange(states.count, device=paths.device).unsqueeze(-1).expand(-1, links.elements)
    reflected = links.geometry.coefficients(states.at(every, torch.complex128)).T  # [N, S]
    size, chosen = max(1, POINTS_AT_ONCE // reflected.numel()), []
    for some_paths, some_direct in zip(paths.split(size), direct.split(size), strict=True):
        points = some_paths.unsqueeze(-1) * reflected
        if states.groups is None:
            chosen.append(strongest_choice(points, some_direct))
        else:
            by_group = torch.zeros_like(points).index_add(1, states.groups, points)
            chosen.append(strongest_choice(by_group, some_direct)[:, states.groups])
    return links.point(states.at(torch.cat(chosen), paths.dtype))


def strongest_choice(points: Tensor, direct: Tensor) -> Tensor:
    """`[B, N]`: which of each control's `points`, `[B, N, S]`, gives |direct + their sum| its maximum."""
    order = points.imag.argsort(stable=True)
    order = order.gather(-1, points.real.gather(-1, order).argsort(stable=True))  # from left to right, and upward
    ordered = points.gather(-1, order)
    lower, lower_angles = _lower_hull(ordered)
    upper, upper_angles = _lower_hull(-ordered.flip(-1))
    edges = torch.cat([lower, -upper], -1)
    ends = torch.cat([order, order.flip(-1)], -1)  # the state to which each edge leads

    turn = torch.cat([lower_angles, upper_angles + math.pi], -1).flatten(1).argsort(stable=True)
    gains = (direct + ordered[..., 0].sum(-1)).unsqueeze(-1) + edges.flatten(1).gather(1, turn).cumsum(1)
    rank = torch.empty_like(turn).scatter(1, turn, torch.arange(turn.shape[1], device=turn.device).expand_as(turn))
    taken = (rank <= gains.abs().argmax(1, keepdim=True)).view_as(edges) & (edges != 0)
    last = (taken * torch.arange(edges.shape[-1], device=turn.device)).amax(-1, keepdim=True)
    return ends.gather(-1, last).squeeze(-1)


def _lower_hull(points: Tensor) -> tuple[Tensor, Tensor]:
    """For points in order from left to right: the edge of the lower hull that ends in each, or 0, and its angle."""
    count = points.shape[-1]
    place = torch.arange(count, device=points.device)
    on_hull = (place == 0) | (points != points.roll(1, -1))
    while True:
        before = torch.where(on_hull, place, 0).cummax(-1).values.roll(1, -1)
        after = torch.where(on_hull, place, count).flip(-1).cummin(-1).values.flip(-1).roll(-1, -1)
        arriving, leaving = points - points.gather(-1, before), points.gather(-1, after % count) - points
        is_inner = on_hull & (place > 0) & (after > place) & (after < count)
        turns_right = is_inner & ((arriving.conj() * leaving).imag <= 0)
        if not turns_right.any():
            break
        on_hull = on_hull & ~turns_right
    edges = arriving * (on_hull & (place > 0))
    angles = torch.where(edges == 0, -math.pi / 2, edges.angle())
    return edges, angles.cummax(-1).values  # rounding must not put a hull's edges out of order
