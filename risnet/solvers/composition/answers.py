"""Ask a user's module for its answer, hold that to the hardware, and fill in what it lacks. Gradients pass."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from risnet.metrics import Answer, as_answer
from risnet.objectives.own import OwnObjective
from risnet.objectives.rates import MIN_RATE, NULLING, SUM_RATE
from risnet.problem import Problem
from risnet.solution import History, Solution, SurfaceSolution, as_solution
from risnet.solvers.core.call import calling, this_call
from risnet.solvers.core.initializers import fixed_answer
from risnet.solvers.core.stage import Stage
from risnet.solvers.downlink.best_precoder import with_precoder
from risnet.support.arrays import broadcasts
from risnet.support.blocks import users_code
from risnet.support.errors import warn
from risnet.support.grouping import Grouping
from risnet.support.modes import traced
from risnet.support.phasors import squared
from risnet.support.precision import exact_products
from risnet.surfaces.kinds import geometry_of
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.system import System

SETTING = ("v", "state", "scattering", "transmission", "behind", "amplifier_noise")  # the fields of a `Solution`


def ask(module: nn.Module, problem: Problem, channel: System, start: Answer | None) -> Solution:
    """The module's own answer, in the channel's batch axes.

    Where the problem limits the answers, the module gets one axis of samples, and then the shared axes.
    """
    weights, groups = problem.weights_for(channel), problem.grouping(channel)
    if not problem.limits_answers:
        return _call(module, channel, getattr(start, "v", start), weights)
    samples = channel.by_sample(groups)
    v = None if start is None else _as_solution(channel, start).by_sample(groups).v
    answer = replace(_call(module, samples, v, None if weights is None else groups.by_sample(weights)), history=None)
    precoder, is_for_each = answer.precoder, answer.batch_shape == samples.batch_shape
    if answer.batch_shape == samples.batch_shape[:1]:
        if precoder is not None and precoder.ndim == 1 + answer.precoder_axes:  # one for all of a sample's channels
            answer = replace(answer, precoder=precoder[(slice(None), *[None] * len(groups.axes))])
        answer = answer.with_shared_axes(len(groups.axes))
    if not broadcasts(answer.batch_shape, samples.batch_shape):
        wanted = [groups.samples, *[1] * len(groups.axes), channel.elements]
        raise ValueError(f"v must have the shape {wanted}, got {list(answer.v.shape)}")
    placed = answer.by_sample(Grouping(samples.batch_shape, range(1, len(samples.batch_shape))))._map(groups.in_batch)
    filled = this_call().filled
    filled += [(placed.precoder, is_best and is_for_each) for other, is_best in filled if other is precoder]
    return placed


def _call(module: nn.Module, channel: System, v: object, weights: Tensor | None) -> Solution:
    """It gets the initial point and the weights if it takes them."""
    weights = None if weights is None else weights.to(channel.dtype.to_real())
    keywords = {"weights": weights} if takes_weights(module.forward, weights is not None) else {}
    try:
        inspect.signature(module.forward).bind(channel, v, **keywords)
        arguments: tuple[Any, ...] = channel, v
    except TypeError:
        arguments = (channel,)
    with calling(replace(this_call(), weights=weights)), users_code():
        answer = module(*arguments, **keywords)
    if answer is None:
        raise TypeError(f"{type(module).__name__} must return coefficients or a Solution, but returned None")
    return _as_solution(channel, answer)


def takes_weights(function: Callable[..., Any], are_given: bool) -> bool:
    """Whether to pass it `weights=`. If none are given, it keeps its default. A `partial` keeps those that it has."""
    try:
        parameter = inspect.signature(function).parameters.get("weights")
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
    is_open = parameter is not None and "weights" not in getattr(function, "keywords", ())
    return is_open and (are_given or parameter.default is parameter.empty)  # type: ignore[union-attr]


def _as_solution(channel: System, answer: Any) -> Solution:
    return as_solution(as_answer(channel, answer), channel.model)


def held(answer: Solution, problem: Problem, channel: System, history: bool = False) -> Solution:
    """The nearest answer that the problem allows, with the best precoder for it unless it has one of its own.

    If it gives each shared channel a setting of its own, that of the middle one is kept for all, with a warning.
    """
    groups, call = problem.grouping(channel), this_call()
    if problem.shared and not broadcasts(answer.batch_shape, groups.settings):
        answer = _one_setting(answer.expand(channel.batch_shape), groups)
    lacks_a_precoder = answer.precoder is None and channel.model.has_precoder
    made, has_moved = answer, False
    if not (lacks_a_precoder and problem.is_active):  # amplifiers are held to their budget along with the precoder
        made, has_moved = _made(answer, problem, channel)
    if lacks_a_precoder or problem.objective.sets_precoder or call.is_to_be_replaced(answer.precoder, has_moved):
        made = with_precoder(made, problem, channel)
        call.filled.append((made.precoder, True))
    if not history or (answer.history and not problem.limits_answers):
        return made
    return replace(made, history=_one_entry(made, channel))


def _made(answer: Solution, problem: Problem, channel: System) -> tuple[Solution, bool]:
    """What the surface makes of the answer, and whether that is another setting.

    A precoder gets all the power, unless risnet has made it or an objective of the user's own has to pay for it.
    """
    is_ours, is_plain = isinstance(answer, SurfaceSolution), geometry_of(answer).is_plain
    if answer.precoder is not None and (is_ours or not is_plain or isinstance(problem.objective, OwnObjective)):
        used = squared(answer.precoder.to(channel.device)).sum((-2, -1)).double().clamp_min(1e-30)
        channel = channel.with_levels(power=torch.minimum(channel.power, used))
    if problem.surface is None and not is_plain:
        return _passive(answer, channel), False
    hardware = Problem(surface=problem.surface, shared=problem.shared or answer.shared_axes(channel.batch_shape))
    made = AsItIs(unit_modulus=not is_ours).solve_problem(hardware.with_whole_blocks(), channel, answer)
    own = replace(answer, precoder=None).expand(made.batch_shape)
    if problem.surface is None:
        return replace(own, v=made.v, precoder=made.precoder), False
    if is_ours and _is_the_same(own, made):  # projecting it again would drop the gradient that tells two states apart
        return replace(own, precoder=made.precoder), False
    return replace(made, iterations=own.iterations, status=own.status, predicted=own.predicted), True


@exact_products()
def _passive(answer: Solution, channel: System) -> Solution:
    """With no surface stated, an answer may be for any kind. But it may not make power, or spend more than there is."""
    kind = geometry_of(answer)
    if not traced() and kind.makes_power(answer):
        warn(f"an answer for {kind.name} gives out more power than arrives, and is scaled down")
        answer = replace(answer, **kind.passive(answer))  # type: ignore[arg-type]
    if answer.precoder is None:
        return answer
    excess = (squared(answer.precoder).sum((-2, -1)) / channel.power.clamp_min(1e-300)).clamp_min(1)
    return replace(answer, precoder=answer.precoder * excess.rsqrt().to(answer.v.real)[..., None, None])


def _is_the_same(answer: Solution, made: Solution) -> bool:
    """Whether their settings are, up to rounding."""

    def agree(one: Tensor | None, other: Tensor | None) -> bool:
        if one is None or other is None or one.shape != other.shape or one.dtype != other.dtype:
            return one is other
        one, other = (part.detach().to(made.v.dtype).reshape(made.status.numel(), -1) for part in (one, other))
        return bool(((one - other).norm(dim=-1) <= 1e-4 * other.norm(dim=-1)).all())

    is_comparable = made.status.numel() > 0 and not traced()
    return is_comparable and all(agree(getattr(answer, name), getattr(made, name)) for name in SETTING)


def _one_setting(answer: Solution, groups: Grouping) -> Solution:
    kept = replace(answer, precoder=None)[groups.middle]
    if (kept.v == answer.v).all():  # it has only repeated its setting
        return replace(kept, precoder=answer.precoder)
    warn("a scheme gives each channel its own setting, where they must share one; the middle one's is kept for all")
    return kept


def _one_entry(answer: Solution, channel: System) -> History | None:
    """The history of an answer that took no steps."""
    groups = Grouping(channel.batch_shape, answer.shared_axes(channel.batch_shape))
    if geometry_of(answer).is_plain and answer.precoder is None:  # this one can be scored again on other links
        return (
            AsItIs(unit_modulus=False).solve_problem(Problem(shared=tuple(groups.axes)), channel, answer, True).history
        )
    sum_rate, min_rate, nulling = (x.value(channel, answer, groups, None) for x in (SUM_RATE, MIN_RATE, NULLING))
    return History(groups.from_settings(torch.stack([sum_rate, min_rate, -nulling], -1).detach().unsqueeze(-2)))


class AsItIs(Stage):
    """Returns its initial point, which on a real surface is the nearest one that exists."""

    features = Feature.ALL

    def __init__(self, unit_modulus: bool = True) -> None:
        super().__init__()
        self.unit_modulus = unit_modulus

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        return fixed_answer(links, start, history)
