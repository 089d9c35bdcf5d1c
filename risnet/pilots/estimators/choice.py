"""Which estimator serves which readings."""

from risnet.pilots.estimators.baselines import PerLinkEstimator
from risnet.pilots.estimators.coherent import GainEstimator
from risnet.pilots.estimators.fit import Estimator
from risnet.pilots.estimators.from_powers import PhaselessEstimator
from risnet.pilots.radios.radio_setup import RadioSetup

METHODS = ("bilinear", "least_squares", "lmmse")


def estimator_for(
    setup: RadioSetup, drift: float = 0.0, random: int | None = None, method: str = "bilinear"
) -> Estimator:
    """`method` is as in `risnet.estimate_channel`, and the other arguments are those of `Estimator`."""
    if method != "bilinear":
        return PerLinkEstimator(setup, least_squares=method == "least_squares")
    return (GainEstimator if setup.feedback == "gain" else PhaselessEstimator)(setup, drift, random)
