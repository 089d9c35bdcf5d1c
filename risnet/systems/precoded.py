"""What the systems share whose answer holds a precoder."""

from typing import Any, Self

import torch
from torch import Tensor

from risnet.support.arrays import Array, as_tensor, complex_dtype, require_finite
from risnet.support.blocks import is_readable
from risnet.support.errors import warn
from risnet.support.phasors import squared
from risnet.systems.system import System


class PrecodedSystem(System):
    """Subclasses supply `precoder_sizes` and `with_precoder`. Each `power` bounds the last two axes of a precoder."""

    sender = "the base station"  # for messages

    @property
    def precoder_sizes(self) -> dict[str, int]:
        """The sizes of a precoder's own axes, by name."""
        raise NotImplementedError

    def with_precoder(self, precoder: Array) -> Any:
        """The streams as senders of unit power. The metrics take this with v alone."""
        raise NotImplementedError

    def as_pairs(self, answer: Any) -> System:
        if getattr(answer, "precoder", None) is None:
            raise ValueError(
                f"the rates of {self.model.name} need a precoder: pass a Solution, such as "
                "Solution(v=v, precoder=risnet.best_precoder(link, v)), or use link.with_precoder(precoder)"
            )
        pairs: System = self.with_precoder(answer.precoder)
        return pairs

    def _checked_precoder(self, precoder: Array) -> tuple[Self, Tensor]:
        """This system and the precoder, in the higher of their precisions."""
        matrix, sizes = as_tensor("precoder", precoder).to(self.device), self.precoder_sizes
        if list(matrix.shape[-len(sizes) :]) != list(sizes.values()):
            axes = f"[{', '.join(sizes)}] = {list(sizes.values())}"
            raise ValueError(f"precoder must end in the axes {axes}, got {list(matrix.shape)}")
        require_finite("precoder", matrix, matrix.ndim - len(sizes))
        self._warn_of_excess_power(matrix)
        dtype = torch.promote_types(self.dtype, complex_dtype(matrix))
        return self.to(dtype), matrix.to(dtype)

    def _warn_of_excess_power(self, precoder: Tensor) -> None:
        if not is_readable() or precoder.is_meta:
            return
        used = squared(precoder.detach()).sum((-2, -1))
        if (used > 1.01 * self.power + 1e-30).any():
            ratio = float((used / self.power).nan_to_num(0).max())
            warn(f"the precoder uses up to {ratio:.3g} times {self.sender}'s power, so its rates cannot be reached")
