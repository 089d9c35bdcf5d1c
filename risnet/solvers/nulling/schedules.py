"""Signal-seeking AP on learned schedules, which cost nothing at run time. `scripts/learn_schedules.py` made them."""

from collections.abc import Iterable, Sequence
from itertools import starmap, zip_longest

from risnet.solvers.nulling.projection_step import StepSizes
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP


class ScheduledAP(SignalSeekingAP):
    """Each step has a push, a step size and a momentum of its own. The steps after the last push take none."""

    start_rounds = 3

    def __init__(self, pushes: Sequence[float], step_sizes: Sequence[float], momenta: Sequence[float]) -> None:
        super().__init__(steps=len(step_sizes))
        self.pushes, self.step_sizes, self.momenta = list(pushes), step_sizes, momenta

    def _schedule(self) -> Iterable[StepSizes]:
        return starmap(StepSizes, zip_longest(self.step_sizes, self.momenta, self.pushes, fillvalue=0.0))


# The quickest way to a null with strong signals. A quarter of the channels at K = 8 and N = 144 need more steps.
TO_A_NULL = ScheduledAP(
    pushes=[
        2.05, 1.2, 0.412, 0.5, 0.196, 0.275,
    ],
    step_sizes=[
        3.23, 3.26, 3.3, 3.33, 3.19, 3.02, 2.85, 2.79, 2.78, 2.76, 2.81, 2.92, 3.04, 3.14, 3.18, 3.22, 3.26, 3.27,
        3.28, 3.29, 3.3, 3.3, 3.3, 3.3, 3.31, 3.31, 3.3, 3.29, 3.28, 3.29, 3.35, 3.42, 3.41, 3.06, 2.75, 2.47,
    ],
    momenta=[
        0.588, 0.632, 0.675, 0.714, 0.693, 0.657, 0.619, 0.587, 0.56, 0.533, 0.537, 0.578, 0.618, 0.648, 0.656, 0.663,
        0.67, 0.667, 0.664, 0.661, 0.659, 0.658, 0.657, 0.658, 0.659, 0.66, 0.659, 0.656, 0.653, 0.654, 0.663, 0.672,
        0.667, 0.599, 0.527, 0.453,
    ],
)  # fmt: skip

# To one Gauss-Newton step from the best sum rate, if that lies near a null. Its own null has the stronger signals.
TO_A_RATE = ScheduledAP(
    pushes=[
        4.58, 3.54, 2.73, 2.11, 1.75, 1.48, 1.25, 0.981, 0.736, 0.553, 0.437, 0.367, 0.309, 0.262, 0.226, 0.195,
        0.169, 0.154, 0.141, 0.129, 0.118, 0.107, 0.0979, 0.0851, 0.0727, 0.0621, 0.0526, 0.0442, 0.0372, 0.0319,
        0.0282, 0.0249, 0.0214, 0.0158, 0.0117, 0.00869,
    ],
    step_sizes=[
        1.24, 1.4, 1.59, 1.81, 1.94, 2.07, 2.2, 2.23, 2.22, 2.2, 2.24, 2.36, 2.48, 2.57, 2.54, 2.52, 2.51, 2.62, 2.75,
        2.88, 3.03, 3.19, 3.35, 3.42, 3.44, 3.46, 3.46, 3.45, 3.44, 3.49, 3.65, 3.82, 3.93, 3.73, 3.54, 3.36,
    ],
    momenta=[
        0.735, 0.761, 0.785, 0.807, 0.81, 0.808, 0.807, 0.811, 0.819, 0.826, 0.824, 0.813, 0.801, 0.795, 0.806, 0.817,
        0.826, 0.825, 0.824, 0.823, 0.816, 0.808, 0.799, 0.793, 0.787, 0.781, 0.778, 0.777, 0.776, 0.79, 0.829, 0.861,
        0.886, 0.899, 0.91, 0.92,
    ],
)  # fmt: skip
