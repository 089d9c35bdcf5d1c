"""An unrolled layer for the downlink: ascent on the phases and the K powers of the dual uplink."""

import torch
from torch import Tensor, nn

from risnet.batching import take
from risnet.channels.links import Links
from risnet.channels.precoded import PrecodedLinks
from risnet.channels.uplink import Uplink
from risnet.checks import flag, one_of, whole
from risnet.cores import fit_threads
from risnet.learned.layers import GradientLimit, Perceptron
from risnet.solvers.solution import History, Solution
from risnet.solvers.stage import Stage
from risnet.torus import project, squared, tangent

AIMED_STARTS = 7  # at most; each costs as much as the scouting steps
BOLD_STEPS = 15  # the powers swing if their exponent stays high for longer
# The logs of the inertia and of the powers' exponent, and the momentum: at the first and the last step, for SINRs near
# zero and for high ones. They come from a random search on generated channels.
HAND_SCHEDULE = [[[-2.7, 1.3, 0.4], [-3.3, -0.4, 0.3]], [[0.0, -1.0, 0.2], [2.7, 1.4, 0.4]]]


class UnrolledDownlink(Stage):
    """A fixed number of steps up a downlink's weighted sum rate or minimum rate, differentiable in the channel.

    The precoder follows from the uplink's powers q in closed form, as `Uplink` explains. It keeps its nulls as v
    moves, so there are no narrow ridges, and plain first-order steps do well at any SNR. With z the gradient in v,

        v <- project(z / rms(z) + inertia v + (1 + inertia) momentum (v - previous))
        q <- q (the gradient in q)^exponent,  scaled to sum to 1

    For the minimum rate the roles change: q levels the SINRs, and the weights move until the gradient in q is even.
    Without a start point, the first steps run from several: the surface aimed at each user, and at all of them.
    Only the best goes on. One set of weights serves any M, K and N.

    Args:
        steps: how many steps to take.
        scouting: how many of them are taken from every start.
        learnable: let a small network, shared by the users, correct each step's constants and each user's weight.
            Untrained, it is silent.
        width: hidden units of that network.
        objective: "sum_rate" or "min_rate".
    """

    systems = (PrecodedLinks.system,)

    def __init__(
        self, steps: int = 8, scouting: int = 2, learnable: bool = False, width: int = 32, objective: str = "sum_rate"
    ) -> None:
        super().__init__()
        self.steps, self.scouting = whole("steps", steps, 1), whole("scouting", scouting, 0, steps)
        self.learnable, self.width = flag("learnable", learnable), whole("width", width, 1)
        self.objective = one_of("objective", objective, ("sum_rate", "min_rate"))
        if learnable:
            self.net = Perceptron(14, width, width, 5, silent=True)
            self.clock = nn.Parameter(torch.zeros(steps, width))

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        batch, every = links.weights.shape[0], links
        if v is None:
            starts = aimed_starts(links)
            count, v = starts.shape[1], starts.flatten(0, 1)
            every = take(links, torch.arange(batch * count, device=v.device) // count)
        else:
            count, v = 1, links.split(v)[0]
        fair = self.objective == "min_rate"
        weights = torch.ones_like(every.weights) if fair else every.weights + 1e-12
        previous, powers, emphasis = v, (weights / weights.sum(-1, keepdim=True)).double(), torch.ones_like(weights)
        path, limit = list[Tensor](), GradientLimit()

        for t in range(self.steps + 1):
            fit_threads()
            uplink = Uplink(every.received(v), powers)
            if fair:
                uplink = Uplink(uplink.received.to(v.dtype), (uplink.powers.log() - uplink.sinr.log()).softmax(-1))
            if t == self.scouting and count > 1:
                merit = -(1 / uplink.sinr * uplink.powers).sum(-1) if fair else -(weights * uplink.mse.log()).sum(-1)
                best = merit.view(-1, count).argmax(-1) + count * torch.arange(batch, device=v.device)
                state = (v, previous, uplink.powers, weights, emphasis, *path)
                v, previous, powers, weights, emphasis, *path = (x.index_select(0, best) for x in state)
                every, uplink, limit = links, Uplink(links.received(v), powers), GradientLimit()
            if history:
                path.append(every.point(v, uplink.precoder()))
            if t == self.steps:
                break

            in_received, in_powers = uplink.slopes(weights * emphasis)
            ascent = every.adjoint(in_received)
            ascent = ascent * (squared(ascent).mean(-1, keepdim=True) + 1e-36).rsqrt()
            last_move = v - previous
            inertia, exponent, momentum, emphasis, nudge = self._orders(t, uplink, weights, v, ascent, last_move)
            previous, v = v, project(ascent + inertia * v + (1 + inertia) * momentum * last_move)
            growth = (in_powers / uplink.powers / in_powers.sum(-1, keepdim=True).clamp_min(1e-100)).clamp(0.02, 50)
            if fair:
                powers, weights = (
                    uplink.powers,
                    links.users * (weights.log() - growth.log()).softmax(-1).to(weights) + 1e-12,
                )
            else:
                powers = (uplink.powers.log() + exponent * growth.log() + nudge).softmax(-1)
            if self.training:
                limit.watch(v)
        return Solution.of(
            links.point(v, uplink.precoder()), self.steps, History.along(links, path) if history else None
        )

    def _orders(
        self, step: int, uplink: Uplink, weights: Tensor, v: Tensor, ascent: Tensor, last_move: Tensor
    ) -> tuple[Tensor, ...]:
        """Inertia, exponent and momentum; and for each user a factor on its next weight, and a term in log q."""
        ends = weights.new_tensor(HAND_SCHEDULE)
        left, span = self.steps - 1 - step, max(self.steps - 1, 1)
        shares = [1 - left / span, max(1 - left / min(span, BOLD_STEPS), 0), 1 - left / span]
        low, high = ends[:, 0].lerp(ends[:, 1], ends.new_tensor(shares))
        saturation = (uplink.powers * (1 - uplink.mse)).sum(-1, keepdim=True).to(weights)
        saturation = saturation.clamp_min(0.9) if self.objective == "min_rate" else saturation  # balancing needs calm
        plan = (low + (high - low) * saturation**4).unsqueeze(1)
        output = weights.new_zeros(*weights.shape, 5)
        if self.learnable:
            strength, users = squared(uplink.received).sum(-1), weights.shape[-1]
            spared = uplink.sinr / (uplink.powers * strength + 1e-30)  # what the other users leave of its SNR
            levels = torch.stack([uplink.sinr, strength, uplink.powers * users, spared, weights**2], -1)
            state = ((levels.to(weights) + 1e-3).log() / 3).clamp(max=4)
            mean = state.mean(1, keepdim=True).expand_as(state)
            stride = (squared(last_move).mean(-1, keepdim=True) + 1e-6).sqrt()
            onward = (tangent(v, ascent) * last_move.conj()).real.mean(-1, keepdim=True) / stride  # < 0: overshot
            outward = (ascent * v.conj()).real.mean(-1, keepdim=True)  # 1 at a maximum at low SNR
            crowding = torch.full_like(stride, min(users / uplink.received.shape[-1], 2))
            shared = torch.cat([outward, stride, 3 * onward, crowding], -1).unsqueeze(1).expand(-1, users, -1)
            output = self.net(torch.cat([state - mean, mean, shared], -1), self.clock[step].to(weights)).clamp(-4, 4)
        inertia, exponent, momentum = (plan + output[..., :3].mean(1, keepdim=True)).unbind(-1)
        return inertia.exp(), exponent.exp(), momentum, output[..., 3].exp(), output[..., 4]


def aimed_starts(links: Links) -> Tensor:
    """`[B, starts, N]`: the phases that give each of the strongest users the most power alone, and their mix."""
    paths, direct = links.dense(), links.direct.unsqueeze(-2)
    strongest = squared(paths).sum(-2).argmax(-1, keepdim=True).unsqueeze(-1).expand(*paths.shape[:-1], 1)
    beam = paths.gather(-1, strongest).mH
    for _ in range(2):  # power iteration, with the direct link in phase
        heading = project((beam * direct).sum(-1, keepdim=True))
        aimed = project((beam @ paths).conj()) * heading
        beam = (aimed @ paths.mT + direct).conj()
        beam = beam * (squared(beam).sum(-1, keepdim=True) + 1e-36).rsqrt()
    aimed = aimed.squeeze(-2)
    mixed = project(aimed.sum(-2, keepdim=True))
    if links.users > AIMED_STARTS:
        order = (links.weights * squared(paths).sum((-2, -1))).topk(AIMED_STARTS).indices
        aimed = aimed.gather(1, order.unsqueeze(-1).expand(-1, -1, links.elements))
    return torch.cat([aimed, mixed], 1) if links.users > 1 else aimed
