"""The estimate from the log of a search, for any feedback."""

from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from risnet.pilots.estimators.choice import estimator_for
from risnet.pilots.estimators.fit import Fit
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.estimators.search_logs import plausible_links
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.pilots.verdicts.chance import is_stuck
from risnet.pilots.verdicts.misfit import STUCK
from risnet.pilots.verdicts.verdict import Verdict
from risnet.support.batching import take
from risnet.support.phasors import squared
from risnet.systems.system import System

TELLING = 12.0  # frames times the share of them that their neighbours predict, from which that is no chance


class Piece(NamedTuple):
    """The estimate of some samples, in units of `scale` times the deviation of their `RadioSetup`."""

    links: Tensor
    direct: Tensor
    variance: Tensor
    scale: Tensor
    verdict: Verdict | None
    plausible: System | None = None

    @classmethod
    def of(cls, fit: Fit, verdict: Verdict) -> Self:
        return cls(fit.posterior.links, fit.posterior.direct, fit.posterior.variance(), fit.calibration.scale, verdict)


def from_a_search(frames: Frames, setup: RadioSetup) -> Piece:
    """For one sample. Its `shape` goes unused: a few distinct patterns would fit many a false plane wave."""
    setup = replace(setup, shape=None, direct=setup.direct is not False)
    if setup.feedback != "gain" and setup.downlink:  # it needs the phases between its antennas
        fit = estimator_for(setup, random=0).fit(frames)  # no reading is an outlier for being strong
        known = squared(fit.posterior.links).sum(-1)
        far = (known / (known + fit.posterior.variance())).mean()
        return Piece.of(fit, _verdict(frames, fit.check().predicted[0], far))

    arrived = frames.arrived[0]
    readings = frames.measured[0, arrived].flatten(1)
    readings = readings if setup.feedback == "gain" else readings.abs()
    found = plausible_links(frames.patterns[0, arrived], readings, bool(setup.direct))
    scale = (found.noise.sqrt() if setup.infers_noise else torch.ones_like(found.noise)).view(1)
    mean, draws = ((links / scale).to(setup.dtype) for links in (found.mean, found.draws))
    copies = take(setup.rescaled(scale), torch.zeros(len(draws), dtype=torch.long, device=draws.device))
    plausible = copies.system(draws[..., :-1], draws[..., -1], torch.zeros_like(draws[..., 0].real))
    variance, verdict = squared(draws - mean).sum(-1).mean(0), _verdict(frames, found.near, found.far)
    return Piece(mean[:, :-1], mean[:, -1], variance, scale, verdict, plausible)


def _verdict(frames: Frames, near: Tensor, far: Tensor) -> Verdict:
    """From the predicted shares of the log's own rows, and of other patterns."""
    stuck, readings = is_stuck(frames), frames.arrived.sum() * frames.measured[0, 0].numel()
    return Verdict(stuck, torch.minimum(near, far.to(near)).view(1), STUCK, (near * readings < TELLING) & ~stuck)
