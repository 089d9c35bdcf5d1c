"""Can a channel's interference be nulled, and if not, why not?"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.metrics import NULLED_DB
from risnet.objectives.rates import NULLING
from risnet.problem import Problem
from risnet.solution import least_isr_db
from risnet.solvers.core.chunks import chunk_size
from risnet.solvers.core.initializers import random_start
from risnet.support.batching import concatenate, take, unflatten
from risnet.support.combinations import check_combination
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.support.phasors import squared
from risnet.support.precision import exact_products
from risnet.support.threads import one_thread
from risnet.surfaces.surface import Surface
from risnet.systems.links import Links
from risnet.systems.model import PAIRS
from risnet.systems.nullspace import significant, unit_rows
from risnet.systems.rates import cross_only
from risnet.systems.system import System

ILL_CONDITIONED = 1e3
DIRECT_MARGIN = 6.0  # matches the 95% points of the figure direct_elements


@dataclass(frozen=True)
class Feasibility:
    """The conditions for nulling, each `[...]`. `str()` puts them in plain words.

    Attributes:
        users: K.
        elements: N; the controls of a real surface; or the parameters of a connected or two-sided one.
        rank: how many of the K(K-1) interference links are independent.
        condition: their condition number, after scaling each to unit norm and within that rank.
        counting_bound: the fewest elements that give as many phases as real equations: twice the rank,
            and one more where a common phase changes nothing: on lossless elements, without direct links.
            Structured channels, such as pure line of sight, can beat it.
        eta: the largest |direct| / sum_n |cascaded| of an interfering link. Nulling needs eta <= 1.
        load: the power that cancelling all direct interference at once takes, over the surface's N.
            Nulling needs load <= 1. With mutual coupling neither this nor eta is a condition, and both are NaN.
        desired_in_span: whether nulling the interference would also null a desired link.
        likely_elements: a rough N at which channels like this one are nulled.
        unit: what those counts are of.
        least_isr_db: for an estimate, the maximum ISR that its errors leave whatever v is. Nulling needs under -60 dB.
    """

    users: int
    elements: int
    rank: Tensor
    condition: Tensor
    counting_bound: Tensor
    eta: Tensor
    load: Tensor
    desired_in_span: Tensor
    likely_elements: Tensor
    unit: str = "elements"
    least_isr_db: Tensor | None = None

    @property
    def infeasible(self) -> Tensor:
        """`[...]`: whether some condition fails. The opposite is no promise that a null exists."""
        too_small = (self.elements < self.counting_bound) | (self.eta > 1) | (self.load > 1)
        return too_small | self.desired_in_span | self._too_uncertain

    @property
    def _too_uncertain(self) -> Tensor:
        return self.rank < 0 if self.least_isr_db is None else self.least_isr_db >= NULLED_DB

    def __str__(self) -> str:
        count = self.rank.numel()
        if count == 0:
            return "There are no channels to judge."
        open_ = ~self.infeasible
        least = 0 if self.least_isr_db is None else float(self.least_isr_db.max())
        findings = [
            (
                self._too_uncertain,
                f"the estimate is too uncertain; its errors alone leave an ISR of up to {least:.0f} dB or more, "
                "so measure more frames, or maximize a rate instead",
            ),
            (
                self.elements < self.counting_bound,
                f"too few {self.unit}; nulling needs at least {int(self.counting_bound.max())}, "
                f"and the surface has {self.elements}",
            ),
            (
                self.eta > 1,
                "a direct interference link is stronger than all of its reflections together "
                f"(eta up to {float(self.eta.max()):.3g}; nulling needs eta <= 1)",
            ),
            (
                (self.load > 1) & (self.eta <= 1),
                "the direct interference links together are stronger than the surface can cancel",
            ),
            (
                self.desired_in_span,
                "a desired link is zero or lies in the span of the interference links, so it would vanish "
                "with them; look for identical users, or ones with no power",
            ),
            (
                open_ & (self.elements < self.likely_elements),
                "a null may exist, but the surface is barely large enough",
            ),
            (
                open_ & (self.condition > ILL_CONDITIONED),
                f"the interference links are nearly dependent (condition number up to "
                f"{float(self.condition.max()):.1e}), so a null may not exist or may be hard to find",
            ),
        ]
        lines = [f"{int(hit.sum())} of {count} channels: {text}." for hit, text in findings if hit.any()]
        short = (self.elements < self.likely_elements) & (self.likely_elements < math.inf)
        if short.any():
            lines.append(f"About {int(self.likely_elements[short].max())} {self.unit} would likely be enough.")
        return "\n".join(lines) or f"Nothing rules out nulling, and the surface has {self.unit} to spare."


@one_thread()
@exact_products()
def feasibility(channel: System, surface: Surface | None = None, shared: SharedAxes = None) -> Feasibility:
    """Check the conditions for nulling a channel's interference, on an ideal surface or a real one of any phase.

    On a real surface the report counts its controls: groups count once, and stuck elements as direct links. On a
    connected or two-sided one it counts parameters. With `shared`, one setting must null all channels along those axes.

    >>> import risnet
    >>> print(feasibility(risnet.Scenario(users=4, elements=16).sample(2)))
    2 of 2 channels: too few elements; nulling needs at least 25, and the surface has 16.
    About 29 elements would likely be enough.
    """
    if getattr(channel, "model", None) is not PAIRS:
        raise ValueError("feasibility serves pairs only; a downlink's precoder nulls by itself where M >= K")
    if surface is not None and surface.state_count is not None:
        raise ValueError("a null does not survive a finite set of states, so there are no conditions to check")
    problem = Problem(NULLING, surface=surface, shared=checked_axes(shared))
    check_combination(*problem.features)
    rows, reports = problem.rows(channel), []
    size = chunk_size(channel.users, channel.elements, torch.complex128, channel.device, channels=rows.groups.channels)
    for first in range(0, max(len(rows.channel), 1), size):
        links = problem.on_surface(rows.links(slice(first, first + size)), None)
        counted = "elements" if links.elements == channel.elements else "controls"
        least = None if channel.uncertainty is None else least_isr_db(links)
        reports.append(
            replace(examine(links), unit=counted if links.geometry.is_plain else "parameters", least_isr_db=least)
        )
    return unflatten(concatenate(reports), rows.groups.settings)


def direct_ratio(links: Links) -> Tensor:
    """The paper's eta, `[...]`: the largest |direct| / sum_n |cascaded| of an interfering link."""
    ratios = (links.direct.abs() / links.dense().abs().sum(-1)).nan_to_num(0, math.inf)
    return cross_only(ratios).amax((-3, -2, -1)[1 - links.shared :]).double()


@torch.no_grad()
def examine(links: Links) -> Feasibility:
    """`feasibility`, for one batch of links."""
    if not links.is_linear:
        report = examine(_at_any_point(links))
        unknown, nothing = torch.full_like(report.eta, math.nan), torch.zeros_like(report.eta)
        likely = _likely_elements(report.counting_bound, nothing, nothing)
        return replace(report, eta=unknown, load=unknown, likely_elements=likely)
    dtype, elements, parameters = links.direct.dtype, links.elements, links.geometry.parameters(links.elements)
    rows, direct = links.interfering()
    # A zero row changes nothing, and spares K = 1 from reductions over no links.
    rows, direct = torch.nn.functional.pad(rows, (0, 0, 0, 1)), torch.nn.functional.pad(direct, (0, 1))
    eta = direct_ratio(links)

    rows, scale = unit_rows(rows)
    direct = direct.unsqueeze(-1) * scale
    left, values, right = torch.linalg.svd(rows.nan_to_num(0, 0, 0), full_matrices=False)
    kept = significant(values, dtype)
    rank, basis, values = kept.sum(-1), right * kept.unsqueeze(-1), torch.where(kept, values, math.inf)
    offset = (left.mH @ direct) / values.unsqueeze(-1)

    few = links.thinned(8)
    desired, scale = unit_rows(few.desired().flatten(1, -2))
    overlap = desired @ basis.mH
    own_direct = few.direct.diagonal(dim1=-2, dim2=-1).flatten(1).unsqueeze(-1) * torch.where(scale > 0, scale, 1)
    survivor = torch.cat([desired - overlap @ basis, (own_direct - overlap @ offset) / elements**0.5], -1)
    in_span = torch.linalg.vector_norm(survivor, dim=-1) < max(30 * torch.finfo(dtype).eps, 1e-10)

    # Links that outnumber the elements span everything. More elements would raise their rank.
    capped = rank >= min(elements, parameters)
    independent = torch.where(capped, (rows != 0).any(-1).sum(-1), rank)
    bound = 2 * independent + ((rank > 0) & (direct == 0).all((1, 2)) & links.geometry.is_lossless)
    return Feasibility(
        users=links.users,
        elements=parameters,
        rank=rank,
        condition=torch.where(rank > 0, values[:, 0] / values.amin(-1), 1),
        counting_bound=bound,
        eta=eta,
        load=squared(offset).sum((1, 2)) / elements,
        desired_in_span=in_span.any(-1) & ~capped,
        likely_elements=_likely_elements(bound, elements * squared(direct).sum((1, 2)), elements * eta),
    )


def _at_any_point(links: Links) -> Links:
    """Links that are not linear have the same rank at almost every point."""
    return links if links.is_linear else links.around(random_start(links, seed=0))


def _likely_elements(bound: Tensor, demand: Tensor, for_eta: Tensor) -> Tensor:
    """A rule of thumb: N (N - bound - 4) must cover the direct links' power, in units of one element's."""
    base = (bound + 4.0 * (bound > 0)).double()
    return torch.maximum((base + (base**2 + 4 * DIRECT_MARGIN * demand).sqrt()) / 2, for_eta).ceil()


def is_infeasible(links: Links, suspects: Tensor) -> Tensor:
    """`[B]`: which of the `suspects` are `Feasibility.infeasible`. The count alone settles most."""
    verdict = suspects & (links.geometry.parameters(links.elements) < 2 * _at_any_point(links).nullspace.rank)
    unclear = (suspects & ~verdict).nonzero().squeeze(-1)
    if len(unclear):
        verdict[unclear] = examine(take(links, unclear)).infeasible
    return verdict
