"""What a reading says of a gain, if its phase is unknown or shared with other readings.

With a prediction `expected` of variance `spread`, the unknown phase has a von Mises posterior. The reading, turned
back by that phase and shortened by its uncertainty, is then the mean of the noisy gain.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.special import i0e, i1e

from risnet.pilots.radios.feedback import POWERS
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support import lu
from risnet.support.phasors import phasor, project, squared

LEAST_PRECISION = 0.05  # over the prediction's: a reading that only makes the gain less certain still counts a little


def phase_posterior(readings: Tensor, expected: Tensor, spread: Tensor, setup: RadioSetup) -> tuple[Tensor, Tensor]:
    """Each reading's most likely phase offset as a phasor, and the concentration around it. All are `[B, K * J, F]`."""
    votes = 2 * readings * expected.conj() / spread
    if setup.feedback in POWERS or setup.senders == 1:
        return project(votes), votes.abs()
    votes = votes.unflatten(1, (setup.users, setup.senders))
    if setup.downlink:
        total = votes.sum(2, keepdim=True).expand_as(votes).flatten(1, 2)
        return project(total), total.abs()
    sent = project(votes.take_along_dim(votes.abs().sum(2, keepdim=True).argmax(1, keepdim=True), 1))
    for _ in range(2):
        heard = project((votes * sent.conj()).sum(2, keepdim=True))
        sent = project((votes * heard.conj()).sum(1, keepdim=True))

    # Near those phases the posterior is Gaussian. A Newton step finds its mean, and each link's variance comes with it.
    offsets = (heard * sent).flatten(1, 2)
    left = (votes.flatten(1, 2) * offsets.conj()).mT
    receivers, senders = (torch.eye(count, dtype=spread.dtype, device=spread.device) for count in votes.shape[1:3])
    incidence = torch.cat([receivers.repeat_interleave(len(senders), 0), senders.repeat(len(receivers), 1)], 1)[:, 1:]
    stiffness = torch.maximum(left.real, 0.2 * left.abs()) + 1e-5 * left.abs().amax(-1, keepdim=True) + 1e-9
    covariance = lu.inverse((incidence.T * stiffness.unsqueeze(-2)) @ incidence)
    step = ((left.imag @ incidence).unsqueeze(-2) @ covariance).squeeze(-2) @ incidence.T
    variance = ((incidence @ covariance) * incidence).sum(-1)
    return offsets * phasor(step.mT), 1 / variance.mT.clamp_min(1e-12)


def unknown_phases(setup: RadioSetup) -> int:
    """How many a frame has."""
    if setup.feedback in POWERS:
        return setup.users * setup.senders
    return setup.users if setup.downlink else setup.users + setup.senders - 1


@dataclass(frozen=True)
class Message:
    """A Gaussian measurement of each gain that stands in for its reading. All are `[B, K * J, F]`."""

    target: Tensor
    precision: Tensor
    squared_error: Tensor  # the mean of |noisy gain - expected|^2
    log_likelihood: Tensor

    @classmethod
    def of(cls, readings: Tensor, expected: Tensor, spread: Tensor, noise: Tensor, setup: RadioSetup) -> Self:
        """The message that gives the prediction the true posterior's mean and variance."""
        total = spread + noise
        offsets, concentration = phase_posterior(readings, expected, total, setup)
        scaled = i0e(concentration)
        certainty, turned = i1e(concentration) / scaled, readings * offsets.conj()
        error, left = certainty * turned - expected, squared(readings) * (1 - certainty**2)
        gain = spread / total
        variance = gain * noise + gain**2 * left
        precision = torch.maximum(1 / variance - 1 / spread, LEAST_PRECISION / total)
        target = expected + gain * error * (1 + 1 / (precision * spread))
        likelihood = (
            unknown_phases(setup) / (setup.users * setup.senders) * scaled.log()
            - squared(turned - expected) / total
            - total.log()
        )
        return cls(target, precision, squared(error) + left, likelihood)


def amplitude_error(readings: Tensor, expected: Tensor, total: Tensor) -> Tensor:
    """How far each reading's magnitude is from its mean under a prediction of variance `total`, roughly."""
    return readings.abs() - (squared(expected) + 0.65 * total).sqrt()


def link_phases(agreement: Tensor, downlink: bool = False) -> Tensor:
    """The phasor `[B, K * J, 1]` of each link in `agreement`, `[B, K, J, X]`, beyond a phase for each row and column.

    Those two may differ along the last axis. For a downlink, the columns have no phases of their own.
    """
    relative = agreement * agreement[:, :, :1].conj()
    if not downlink:
        relative = relative * relative[:, :1].conj()
    return project((relative * (relative.abs() + 1e-300) ** -0.5).sum(-1, keepdim=True)).flatten(1, 2)
