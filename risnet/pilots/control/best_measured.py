"""The best pattern that was measured. It is the answer wherever a fit is not sure of a better one."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from risnet.metrics import rates
from risnet.objectives.named import OBJECTIVES
from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.verdicts.chance import FEW
from risnet.solution import Solution
from risnet.support.batching import map_tensors
from risnet.support.phasors import squared
from risnet.systems.system import System

if TYPE_CHECKING:
    from risnet.pilots.estimation import Estimate

USUAL_NOISE = 0.01  # over the mean power of a link, where the noise is not known
SURE = 1.5  # the deviations by which the channels that fit a log must agree that an answer is better


def frame_scores(gains: Tensor, power: Tensor, noise: Tensor | None, objective: str, weights: Tensor | None) -> Tensor:
    """`[B, F]`: the objective that the pairs' `gains`, `[B, F, K, K]`, show. A lost frame has the lowest."""
    if gains.shape[-1] == 1:
        return gains.flatten(1).abs().nan_to_num(0)
    heard = gains.nan_to_num(0) * power.sqrt()[:, None, None]
    noise = USUAL_NOISE * squared(heard).mean((1, 3)) + 1e-300 if noise is None else noise
    scaled = heard * noise.rsqrt()[:, None, :, None]
    return OBJECTIVES[objective].of_gains(
        scaled, torch.ones_like(scaled.real[..., 0]) if weights is None else weights.unsqueeze(1)
    )


def unless_in_doubt(
    answer: Solution, estimate: "Estimate", patterns: Tensor, gains: Tensor, problem: ControlProblem, has_shape: bool
) -> tuple[Solution, dict[int, int]]:
    """A flat `answer` for pairs, with measured patterns where need be; and by sample, the frames that those are of."""
    channel, verdict = estimate.channel.flatten(), estimate.verdict
    replaced: dict[int, int] = {}
    if channel.model.has_precoder:
        return answer, replaced
    count = patterns.shape[-2]
    patterns = patterns.expand(*estimate.channel.batch_shape, -1, -1).reshape(len(channel), count, -1).to(answer.v)
    gains = gains.reshape(len(channel), count, channel.users, channel.users)
    by_reading = frame_scores(gains, channel.power, channel.noise, problem.objective, problem.weights).argmax(1)
    # From more random frames than these, even a fit that cannot be confirmed does better on average.
    too_few = verdict.unsure & (count < max(2 * FEW, 0 if has_shape else channel.elements // 2))
    for sample in (too_few | estimate.searches).nonzero().flatten().tolist():
        frame = int(by_reading[sample])
        if not (verdict.unsure[sample] or verdict.misfit[sample]):
            candidates = torch.cat([patterns[sample], answer.v[sample, None]])
            values = _values(estimate.plausible[sample], candidates, problem, sample)
            frame = int(values[:, :-1].mean(0).argmax())
            lead = values[:, -1] - values[:, frame]
            if lead.mean() > SURE * lead.std():
                continue
        replaced[sample] = frame
    if not replaced:
        return answer, replaced
    samples = torch.tensor(list(replaced), device=patterns.device)
    measured = problem.as_measured(patterns[samples, list(replaced.values())])
    v, state = map_tensors(Tensor.clone, answer.v), map_tensors(Tensor.clone, answer.state)
    v[samples] = measured.v
    if state is not None and measured.state is not None:
        state[samples] = measured.state
    return replace(answer, v=v, state=state), replaced


def _values(plausible: System, patterns: Tensor, problem: ControlProblem, sample: int) -> Tensor:
    """`[draws, patterns]`: the objective on each channel."""
    each = torch.stack([rates(channel, patterns) for channel in plausible])
    if problem.objective == "min_rate":
        return each.amin(-1)
    return (each if problem.weights is None else each * problem.weights[sample]).sum(-1)
