"""What can be said of a batch's frames, and how the user is told."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from risnet.solution import Solution, Status
from risnet.support.errors import warn

NOT_GIVEN: Any = None


class MisfitWarning(UserWarning):
    """The frames do not fit what risnet was told of them, or are too few to tell. It names the likely cause."""


@dataclass(frozen=True)
class Verdict:
    misfit: Tensor  # [B]
    predicted: Tensor  # [B], as in `Check`
    cause: str | None = None  # of the first sample that does not fit
    unsure: Tensor = NOT_GIVEN  # [B]: whether the frames are too few to tell

    def __post_init__(self) -> None:
        if self.unsure is None:
            vars(self)["unsure"] = torch.zeros_like(self.misfit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # earlier pickles lack `unsure`

    def mark(self, solution: Solution) -> Solution:
        """The answer of a flat batch, with this verdict in it."""
        status = solution.status.masked_fill(self.unsure, Status.OUT_OF_ITERATIONS)
        return replace(solution, status=status.masked_fill(self.misfit, Status.MISFIT), predicted=self.predicted)

    def warn(self) -> None:
        """Tell the user, if any sample does not fit, or may not."""
        if self.misfit.any():
            share = f"{float(self.predicted[self.misfit].mean()):.0%} of the variation of unseen frames is predicted"
            warn(f"the frames{_of(self.misfit)} do not fit the model ({share}). {self.cause}", MisfitWarning)
        elif self.unsure.any():
            warn(
                f"there are too few frames to tell whether the readings{_of(self.unsure)} depend on the pattern. "
                "Either the surface changes them by less than their noise, or the link needs more frames.",
                MisfitWarning if 2 * self.unsure.sum() >= len(self.unsure) else UserWarning,  # most samples do fit
            )


def _of(mask: Tensor) -> str:
    return "" if len(mask) == 1 else f" of {int(mask.sum())} of {len(mask)} samples"
