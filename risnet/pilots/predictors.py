"""Predict an aged channel's present from its past, and solve that. What the prediction may miss counts as noise."""

import math

import torch
from torch import Tensor, nn

from risnet.learned.layers import Perceptron, clip_gradient
from risnet.metrics import Answer
from risnet.problem import Problem
from risnet.recipes.differentiable import Differentiable
from risnet.recipes.recipe import Recipe
from risnet.solution import Solution
from risnet.solvers.core.general import GeneralSolver
from risnet.solvers.core.stage import Wrapper
from risnet.support.blocks import constant
from risnet.support.checks import number, whole
from risnet.support.phasors import phasor, squared
from risnet.support.precision import exact_products
from risnet.systems.links import Links
from risnet.systems.system import System, check_channel

RIDGE = 1e-6  # of a receiver's power; it is about the rounding of a channel in single precision
SIDES = 8  # waves that stand for scatterers on all sides


class Predictor(Wrapper):
    """Each receiver's present paths are a mix of its own past ones, and so are a moving transmitter's.

    Subclasses supply that mix, its *taps*.
    """

    stage: GeneralSolver
    works_on_links = False

    def __init__(self, stage: GeneralSolver | None, history: int) -> None:
        super().__init__()
        if not isinstance(stage, GeneralSolver | None):
            raise TypeError(f"a predictor's stage must be a risnet.solver or an UnrolledAscent, got {stage!r}")
        self.stage, self.history = Recipe("sum_rate") if stage is None else stage, whole("history", history, 1)

    def parts(self) -> list[nn.Module]:
        return [self.stage]

    def taps(self, gram: Tensor, direct_gram: Tensor | None, age: int) -> tuple[Tensor, Tensor | None, Tensor]:
        """For the paths by the surface and for the direct ones, `[R, T]`; and the share `[R]` of power that they miss.

        gram[r, s, t] is the sum of conj(paths at time s) (paths at time t) of receiver r, with a mean diagonal of 1.
        """
        raise NotImplementedError

    @exact_products()
    def predict(self, channel: System) -> System:
        """The present, from a channel that `risnet.with_age` has aged. Its noise includes the expected leakage."""
        check_channel(channel)
        if channel.past is None:
            raise ValueError(f"{type(self).__name__} needs a channel's past; use risnet.with_age, or data.age=n")
        dims, name = len(channel.batch_shape), "_cascaded" if channel.rx is None else "rx"
        past = channel.past[(*[slice(None)] * dims, slice(-self.history, None))]
        paths, direct = (None if x is None else _by_receiver(x, dims) for x in (getattr(past, name), past.direct))
        assert paths is not None
        taps, direct_taps, missed = self.taps(_gram(paths), None if direct is None else _gram(direct), channel.age)
        parts = {name: _mixed(paths, taps).view_as(getattr(channel, name)), "past": None}
        if direct is not None and direct_taps is not None and channel.direct is not None:
            parts["direct"] = _mixed(direct, direct_taps).view_as(channel.direct)
        missed = missed.view_as(channel.noise)
        if past.tx is not None and channel.tx is not None:
            sent = _by_receiver(past.tx, dims)
            if (moves := (sent != sent[:, -1:]).flatten(1).any(-1)).any():  # a transmitter gets taps of its own
                taps, _, also_missed = self.taps(_gram(sent), None, channel.age)
                mixed = torch.where(moves.view(-1, 1, 1), _mixed(sent, taps), sent[:, -1:])
                parts["tx"] = mixed.view_as(channel.tx)
                missed = missed + (also_missed * moves).view(*channel.batch_shape, -1).mean(-1, keepdim=True)
        return channel._replace(**parts).with_more_noise(1 + missed * _leakage(channel))

    def solve_problem(
        self, problem: Problem, channel: System, v: Answer | None, history: bool = False, progress: bool = False
    ) -> Solution:
        predicted = self.predict(channel)
        needs_a_layer = predicted.noise.requires_grad and isinstance(self.stage, Recipe)
        stage = Differentiable(self.stage) if needs_a_layer else self.stage
        return stage(predicted, v, weights=problem.weights, history=history, progress=progress)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        raise ValueError(f"{type(self).__name__} reads a channel's past, so it cannot run inside another stage")


class LinearPredictor(Predictor):
    """Fit an autoregression to each receiver's own past, forward and backward in time, and run it on to the present.

    Args:
        stage: the solver, by default `risnet.solver("sum_rate")`.
        history: how many of the last channels it reads.
        order: of the autoregression, by default one less than those. 0 keeps the stale channel, and only counts its
            error as noise.
        caution: a factor on the error that the past shows. The default did best on generated channels.
    """

    def __init__(
        self, stage: GeneralSolver | None = None, history: int = 4, order: int | None = None, caution: float = 2.0
    ) -> None:
        super().__init__(stage, history)
        self.order = None if order is None else whole("order", order, 0, history - 1)
        self.caution = number("caution", caution, 0)

    def taps(self, gram: Tensor, direct_gram: Tensor | None, age: int) -> tuple[Tensor, Tensor | None, Tensor]:
        order = min(gram.shape[-1] - 1, self.history if self.order is None else self.order)
        taps, missed = _autoregression(gram, order, age)
        return taps, None if direct_gram is None else _autoregression(direct_gram, order, age)[0], self.caution * missed


class LearnedPredictor(Predictor):
    """A Wiener filter for a turning line of sight amid Jakes's fading, whose constants a small network sets.

    The network is shared by the receivers, and reads how each one's past is correlated. It gives the Doppler spread,
    the line of sight's strength, how far to follow the `LinearPredictor` instead, and the error to expect. In training,
    the gradient passes through the solver as with `differentiable=True`. One set of weights serves any K and N.

    Args:
        stage: the solver, by default `risnet.solver("sum_rate")`.
        history: how many of the last channels it reads.
        width: hidden units of the network.
    """

    def __init__(self, stage: GeneralSolver | None = None, history: int = 4, width: int = 64) -> None:
        super().__init__(stage, whole("history", history, 2))
        self.width = whole("width", width, 1)
        self.net = Perceptron(2 * history + 2, width, width, 6, zero_output=True)

    def taps(self, gram: Tensor, direct_gram: Tensor | None, age: int) -> tuple[Tensor, Tensor | None, Tensor]:
        if gram.shape[-1] < self.history:
            raise ValueError(f"this predictor reads {self.history} channels, but the past has only {gram.shape[-1]}")
        linear, linear_missed = _autoregression(gram, self.history - 1, age)
        turn = gram.diagonal(1, -2, -1).sum(-1).angle()  # of the line of sight, in an interval
        output = self.net(self._figures(gram, turn, linear_missed, age))
        output = (clip_gradient(output) if self.training else output).clamp(-8, 8)
        spread, sight, ridge, trust, caution, nudge = output.unbind(-1)

        spread = turn.abs() + (math.pi - turn.abs()) * (spread - 1).sigmoid()  # no path turns faster than all others
        ridge = RIDGE + (2 * ridge - 7).exp()
        wiener, missed = _wiener(self.history, age, spread, 10 * sight.exp(), turn * (1 + 0.05 * nudge), ridge)
        share = trust.sigmoid()
        direct = None if direct_gram is None else _wiener(self.history, age, spread, 0 * sight, turn, ridge)[0]
        return (
            linear.lerp(wiener, share.unsqueeze(-1).to(wiener)),
            direct,
            linear_missed.lerp(missed, share) * caution.exp(),
        )

    def _figures(self, gram: Tensor, turn: Tensor, missed: Tensor, age: int) -> Tensor:
        """The levels of the correlation's eigenvalues and of what each lag leaves unexplained, and three more."""
        levels = torch.linalg.eigvalsh(gram).clamp_min(0)
        lags = torch.stack([1 - gram.diagonal(lag, -2, -1).mean(-1).abs() for lag in range(1, self.history)], -1)
        logs = (torch.cat([levels, lags.clamp_min(0), missed.unsqueeze(-1)], -1) + RIDGE).log() / 3 + 1
        return torch.cat([logs, torch.stack([turn.abs(), torch.full_like(turn, math.log1p(age))], -1)], -1).detach()


def _autoregression(gram: Tensor, order: int, age: int) -> tuple[Tensor, Tensor]:
    """The taps, and the share of the power that they will miss, judged by how they did in the past."""
    times = gram.shape[-1]
    known = list(torch.eye(times, dtype=gram.dtype, device=gram.device).expand_as(gram).unbind(1))  # each time's taps
    if not (order and age):
        lag = min(age, times - 1)
        kept = squared(gram.diagonal(lag, -2, -1).mean(-1)).clamp(max=1)
        return known[-1], 1 - kept ** (age / max(lag, 1))
    windows = sum(gram[:, first : first + order + 1, first : first + order + 1] for first in range(times - order))
    assert isinstance(windows, Tensor)
    windows = (windows + windows.flip(1, 2).conj()) / (2 * (times - order))
    regularized = windows[:, :-1, :-1] + RIDGE * torch.eye(order, dtype=gram.dtype, device=gram.device)
    weights = torch.linalg.solve_ex(regularized, windows[:, :-1, -1:]).result
    error = (windows[:, -1, -1] - (windows[:, -1:, :-1] @ weights).flatten()).real.clamp_min(0)
    growth = torch.zeros_like(error)
    for _ in range(age):
        growth = growth + squared(known[-1][:, -1])  # each step's error reaches the present as the newest channel does
        known.append((torch.stack(known[-order:], -1) @ weights).squeeze(-1))
    return known[-1], (error * growth).clamp(max=1)


def _wiener(times: int, age: int, spread: Tensor, sight: Tensor, turn: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The same under a model: scattered paths turn by up to `spread`, and one `sight` times as strong by `turn`."""
    moments = constant([*range(times), times - 1 + age], spread)
    lags = moments - moments.unsqueeze(-1)
    sides = (torch.arange(SIDES, device=spread.device) + 0.5) * (math.pi / 2 / SIDES)
    scattered = (spread.view(-1, 1, 1, 1) * lags.unsqueeze(-1) * sides.cos()).cos().mean(-1)
    model = scattered + sight.view(-1, 1, 1) * phasor(turn.view(-1, 1, 1) * lags)
    regularized = model[:, :-1, :-1] + torch.diag_embed(ridge.unsqueeze(-1).expand(-1, times))
    taps = torch.linalg.solve_ex(regularized, model[:, :-1, -1:]).result
    missed = (model[:, -1, -1] - (model[:, -1:, :-1] @ taps).flatten()).real / (1 + sight)
    return taps.squeeze(-1), missed.clamp_min(0)


def _by_receiver(part: Tensor, dims: int) -> Tensor:
    """`[..., T, K, ...]` as `[R, T, X]`."""
    moved = part.transpose(dims, dims + 1)
    return moved.flatten(dims + 2).flatten(0, dims)


def _gram(paths: Tensor) -> Tensor:
    precise = paths.to(torch.complex128)
    gram = precise.conj() @ precise.mT
    return gram / (gram.diagonal(dim1=-2, dim2=-1).real.mean(-1).view(-1, 1, 1) + 1e-300)


def _mixed(paths: Tensor, taps: Tensor) -> Tensor:
    return (taps.unsqueeze(1) @ paths.to(taps.dtype)).to(paths.dtype)


def _leakage(channel: System) -> Tensor:
    """`[..., K]`: each receiver's interference over its noise, if nothing were cancelled."""
    links = channel.links()
    by_link = squared(links.dense()).sum(-1) + squared(links.direct)
    return links.model.leakage(by_link).unflatten(-1, (channel.users, -1)).mean(-1)
