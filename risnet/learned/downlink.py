"""An unrolled layer for the downlink: ascent on the phases and the K powers of the dual uplink."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from risnet.learned.layers import GradientLimit, Perceptron
from risnet.runner.loop import block, repeat
from risnet.solution import Solution
from risnet.solvers.core.stage import Stage
from risnet.support.batching import best_rows, repeated, take
from risnet.support.blocks import constant
from risnet.support.checks import flag, one_of, whole
from risnet.support.phasors import project, squared, tangent
from risnet.support.renamed import also_called_v
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.uplink import Uplink

AIMED_STARTS = 7  # at most; each costs as much as the scouting steps
SETTLING_STEPS = 15  # the powers oscillate if their exponent stays high for longer
# The logs of the inertia and of the powers' exponent, and the momentum: at the first and the last step, for SINRs near
# zero and for high ones. They come from a random search on generated channels.
HAND_SCHEDULE = [[[-2.7, 1.3, 0.4], [-3.3, -0.4, 0.3]], [[0.0, -1.0, 0.2], [2.7, 1.4, 0.4]]]


@dataclass(frozen=True)
class _State:
    """What is carried from step to step."""

    v: Tensor  # [B, N]
    previous: Tensor  # [B, N]: v one step earlier
    uplink: Uplink  # under v, with the powers q
    weights: Tensor  # [B, K]: each user's weight in the sum that is maximized
    emphasis: Tensor  # [B, K]: the network's factor on that weight


class UnrolledDownlink(Stage):
    """A fixed number of steps up a downlink's weighted sum rate or minimum rate, differentiable in the channel.

    The precoder follows from the dual uplink's powers q in closed form, as `Uplink` explains. It keeps its nulls as v
    moves, so plain gradient steps do well at any SNR. Without an initial point, the first steps run from several: the
    surface aimed at each user, and at all of them. Only the best goes on. One set of weights serves any M, K and N.

    Args:
        steps: how many steps to take.
        scouting: how many of them are taken from every start. By default it is 2, if there are so many.
        learnable: let a small network, shared by the users, correct each step's constants and each user's weight.
            Untrained, it changes nothing.
        width: hidden units of that network.
        objective: "sum_rate" or "min_rate".
    """

    features = Feature.DOWNLINK

    def __init__(
        self,
        steps: int = 8,
        scouting: int | None = None,
        learnable: bool = False,
        width: int = 32,
        objective: str = "sum_rate",
    ) -> None:
        super().__init__()
        self.steps = whole("steps", steps, 1)
        self.scouting = min(2, steps) if scouting is None else whole("scouting", scouting, 0, steps)
        self.learnable, self.width = flag("learnable", learnable), whole("width", width, 1)
        self.objective = one_of("objective", objective, ("sum_rate", "min_rate"))
        if learnable:
            self.net = Perceptron(14, width, width, 5, zero_output=True)
            self.clock = nn.Parameter(torch.zeros(steps, width))

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return Solution.along(links, self._path(links, start, history), self.steps, history)

    @block
    def _path(self, links: Links, start: Tensor | None, history: bool) -> list[Tensor]:
        """Take `scouting` steps from every initial point, and the others from each sample's best."""
        starts = aimed_starts(links) if start is None else links.split(start)[0].unsqueeze(1)
        count = starts.shape[1]
        copies = repeated(links, count)
        state, path, scouting = self._first_state(copies, starts.flatten(0, 1)), [], self.scouting * (count > 1)
        if count > 1:
            *earlier, state = self._steps(copies, state, range(scouting), history)
            best = best_rows(self._merit(state).view(-1, count)).flatten()
            path = [copies.point(past.v, past.uplink.precoder())[best] for past in earlier if history]
            uplink = Uplink(links.received(state.v[best]), state.uplink.powers[best])
            state = replace(take(state, best), uplink=uplink)
        states = self._steps(links, state, range(scouting, self.steps), history)
        return path + [links.point(x.v, x.uplink.precoder()) for x in (states if history else states[-1:])]

    def _steps(self, links: Links, state: _State, steps: range, history: bool) -> list[_State]:
        is_limited = self.training and torch.is_grad_enabled()
        states = repeat(partial(self._step, links), state, steps, keep=history or is_limited)
        GradientLimit().watch(later.v for later in states[1:] if is_limited)
        return states

    def _step(self, links: Links, state: _State, t: int) -> _State:
        """With the gradients of sum_k weight_k log(1 + SINR_k), a step is

        ascent = the gradient in v, scaled to a mean power of 1
        v      = project(ascent + inertia v + (1 + inertia) momentum (v - previous))
        growth = the gradient in each q, over its mean
        q      = q growth^exponent, scaled to sum to 1

        For the minimum rate, q levels the SINRs, and it is the weights that move: weight = weight / growth.
        """
        uplink = state.uplink
        in_received, in_log_powers = uplink.slopes(state.weights * state.emphasis)
        ascent = links.adjoint(in_received)
        ascent = ascent * (squared(ascent).mean(-1, keepdim=True) + 1e-36).rsqrt()
        last_move = state.v - state.previous
        output = self._network(t, uplink, state, ascent, last_move) if self.learnable else None
        inertia, exponent, momentum = self._constants(t, uplink, state.weights, output)
        v = project(ascent + inertia * state.v + (1 + inertia) * momentum * last_move)

        growth = (in_log_powers / uplink.powers / in_log_powers.sum(-1, keepdim=True).clamp_min(1e-100)).clamp(0.02, 50)
        emphasis, nudge = (state.emphasis, 0) if output is None else (output[..., 3].exp(), output[..., 4])
        if self.objective == "min_rate":
            weights = links.users * (state.weights.log() - growth.log()).softmax(-1).to(state.weights) + 1e-12
            return _State(v, state.v, self._uplink(links, v, uplink.powers), weights, emphasis)
        powers = (uplink.powers.log() + exponent * growth.log() + nudge).softmax(-1)
        return _State(v, state.v, self._uplink(links, v, powers), state.weights, emphasis)

    def _first_state(self, links: Links, v: Tensor) -> _State:
        ones = torch.ones_like(links.weights)
        weights = ones if self.objective == "min_rate" else links.weights + 1e-12
        powers = (weights / weights.sum(-1, keepdim=True)).double()
        return _State(v, v, self._uplink(links, v, powers), weights, ones)

    def _uplink(self, links: Links, v: Tensor, powers: Tensor) -> Uplink:
        """For the minimum rate, the powers first take one step toward equal SINRs: q = q / SINR."""
        received = links.received(v)
        uplink = Uplink(received, powers)
        if self.objective == "min_rate":
            return Uplink(received, (uplink.powers.log() - uplink.sinr.log()).softmax(-1))
        return uplink

    def _merit(self, state: _State) -> Tensor:
        """`[B]`: the weighted sum rate; or minus the power that an SINR of 1 for all would take."""
        uplink = state.uplink
        if self.objective == "min_rate":
            return -(uplink.powers / uplink.sinr).sum(-1)
        return -(state.weights * uplink.mse.log()).sum(-1)

    def _constants(self, t: int, uplink: Uplink, like: Tensor, output: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Inertia, exponent and momentum, each `[B, 1]`: from `HAND_SCHEDULE`, plus the network's correction."""
        at_low_sinr, rise = constant(_hand_constants(t, self.steps), like).unbind()
        saturation = (uplink.powers * (1 - uplink.mse)).sum(-1, keepdim=True).to(like)  # the mean SINR / (1 + SINR)
        if self.objective == "min_rate":  # levelling needs the gentler steps of a high SINR
            saturation = saturation.clamp_min(0.9)
        planned = torch.addcmul(at_low_sinr, rise, saturation**4)
        if output is not None:
            planned = planned + output[..., :3].mean(1)
        log_inertia, log_exponent, momentum = planned.split(1, -1)
        return log_inertia.exp(), log_exponent.exp(), momentum

    def _network(self, t: int, uplink: Uplink, state: _State, ascent: Tensor, last_move: Tensor) -> Tensor:
        """`[B, K, 5]`: corrections of the three constants; and each user's log emphasis, and a term in its log q."""
        weights, (_, users, antennas) = state.weights, uplink.received.shape
        strength = squared(uplink.received).sum(-1)
        spared = uplink.sinr / (uplink.powers * strength + 1e-30)  # what the other users leave of its SNR
        levels = torch.stack([uplink.sinr, strength, uplink.powers * users, spared, weights**2], -1)
        own = ((levels.to(weights) + 1e-3).log() / 3).clamp(max=4)
        mean = own.mean(1, keepdim=True).expand_as(own)

        stride = (squared(last_move).mean(-1, keepdim=True) + 1e-6).sqrt()
        onward = (tangent(state.v, ascent) * last_move.conj()).real.mean(-1, keepdim=True) / stride  # < 0: overshot
        outward = (ascent * state.v.conj()).real.mean(-1, keepdim=True)  # 1 at a maximum at low SNR
        crowding = torch.full_like(stride, min(users / antennas, 2))
        shared = torch.cat([outward, stride, 3 * onward, crowding], -1).unsqueeze(1).expand(-1, users, -1)
        return self.net(torch.cat([own - mean, mean, shared], -1), self.clock[t].to(weights)).clamp(-4, 4)


def _hand_constants(t: int, steps: int) -> list[list[float]]:
    """Step t's three entries of `HAND_SCHEDULE` for SINRs near zero, and how far they rise for high ones."""
    left, span = steps - 1 - t, max(steps - 1, 1)
    elapsed = 1 - left / span, max(1 - left / min(span, SETTLING_STEPS), 0), 1 - left / span
    low, high = ([a + share * (b - a) for a, b, share in zip(*ends, elapsed, strict=True)] for ends in HAND_SCHEDULE)
    return [low, [b - a for a, b in zip(low, high, strict=True)]]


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
