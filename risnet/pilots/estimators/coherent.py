"""Estimate the links from complex gains that share one phase reference."""

from dataclasses import dataclass, replace

import torch

from risnet.pilots.estimators.bilinear import HopEstimate, first_estimate, refine
from risnet.pilots.estimators.calibration import Calibration, Prediction, random_frames, review
from risnet.pilots.estimators.fit import Check, Estimator, Fit, predicted_share
from risnet.pilots.estimators.linear import Frames, Posterior, Regression
from risnet.support.batching import choose, map_tensors

FIRST_ROUNDS, LATER_ROUNDS = 100, 6  # of the hops' estimator, from nothing and from the last frame's estimate
REVIEWS = 4  # the most times that a calibration is mended before a fit


@dataclass(frozen=True)
class GainEstimator(Estimator):
    """Each link is the product of two hops. The knowledge that it goes on from is their estimate."""

    rounds: int = FIRST_ROUNDS

    def fit(
        self, frames: Frames, knowledge: object = None, calibration: Calibration | None = None, anew: bool = False
    ) -> Fit:
        if not isinstance(hops := knowledge, HopEstimate):
            return self._from_nothing(frames)
        earlier = Calibration.first(frames, self.setup) if calibration is None else calibration.extended(frames)
        calibration, regression = self.calibrate(frames, earlier, hops, reviews=2)
        if anew or not hops.links.any():
            hops = self._first_hops(frames, regression)
            return self.result(frames, calibration, regression.posterior(hops.links, hops.variance), hops)
        hops = refine(hops, regression, self._shape(frames), LATER_ROUNDS)
        changed = (calibration.scale != earlier.scale) | (calibration.direct != earlier.direct)
        if changed.any():
            hops = choose(changed, self._first_hops(frames, regression), hops)
        return self.result(frames, calibration, regression.posterior(hops.links, hops.variance), hops)

    def _from_nothing(self, frames: Frames) -> Fit:
        calibration, regression = self.calibrate(frames, Calibration.first(frames, self.setup))
        hops = self._first_hops(frames, regression)
        for _ in range(2):  # a good prior shows more than the first review could see
            reviewed = self._review(frames, calibration, regression, hops) if hops.links.any() else calibration
            if not reviewed.differs(calibration).any():
                break
            calibration, regression = reviewed, self.regression(frames, reviewed)
            hops = self._first_hops(frames, regression)
        return self.result(frames, calibration, regression.posterior(hops.links, hops.variance), hops)

    def calibrate(
        self, frames: Frames, calibration: Calibration, hops: HopEstimate | None = None, reviews: int = REVIEWS
    ) -> tuple[Calibration, Regression]:
        """Review the calibration until it holds. Without `hops`, the prior has a mean of zero."""
        regression, scale = self.regression(frames, calibration), calibration.scale
        for _ in range(reviews):
            reviewed = self._review(frames, calibration, regression, hops)
            if not reviewed.differs(calibration).any():
                break
            calibration, regression = reviewed, self.regression(frames, reviewed)
            if hops is not None and (calibration.scale != scale).any():  # they are in the old units
                break
        return calibration, regression

    def _review(
        self, frames: Frames, calibration: Calibration, regression: Regression, hops: HopEstimate | None
    ) -> Calibration:
        if hops is None:
            prediction = Prediction(regression, torch.zeros_like(regression.axes[:, :1]), regression.power())
        else:
            prediction = Prediction(regression, hops.links, hops.variance)
        return review(calibration, frames, prediction, self.setup, random_frames(frames, self.random))

    def regression(self, frames: Frames, calibration: Calibration) -> Regression:
        """The calibrated frames. Under drift, the older ones are trusted less."""
        frames, direct = frames.only(calibration.kept).over(calibration.scale), calibration.direct
        if self.random is None and not self.drift:
            return Regression.of(frames, direct)
        first = map_tensors(lambda x: x[:, : max(self.random or x.shape[1], 3)], frames)
        power = Regression.of(first, direct).power()
        wander = 2 * self.drift * power.mean((1, 2)) if self.drift else None
        return replace(Regression.of(frames, direct, wander), known_power=power)

    def _shape(self, frames: Frames) -> tuple[int, int] | None:
        count = frames.arrived.shape[1]
        return self.setup.shape_after(min(count, self.random or self.setup.elements))

    def _first_hops(self, frames: Frames, regression: Regression) -> HopEstimate:
        shape = self._shape(frames)
        return refine(first_estimate(regression, self.setup.users, shape), regression, shape, self.rounds)

    def result(self, frames: Frames, calibration: Calibration, posterior: Posterior, hops: HopEstimate | None) -> Fit:
        """The fit of a posterior, whose prior was that of the `hops`, or else had a mean of zero."""

        def check() -> Check:
            regression, setup = posterior.frames, self.setup
            mean = torch.zeros_like(regression.axes[:, :1]) if hops is None else hops.links
            prediction, counted = Prediction(regression, mean, posterior.prior), frames.arrived & calibration.kept
            readings = frames.over(calibration.scale).measured.flatten(2).mT
            needed = setup.elements * (1 if hops is None else (setup.users + setup.senders - 1) / readings.shape[1])
            share = predicted_share(prediction.error(), readings, counted)
            ample, uneven = counted.sum(-1) > 1.5 * needed + 8, prediction.is_worse_at_the_ends()
            noise, noise_error = prediction.noise()
            # With fewer frames than unknowns, what is scattered beside the plane waves looks just like noise.
            noise_error = noise_error.masked_fill((counted.sum(-1) < needed) & (share > 0.25), torch.inf)
            return Check(share.to(readings.real), noise, noise_error, ample, uneven & (self.random is None))

        return Fit(posterior, calibration, hops, check)
