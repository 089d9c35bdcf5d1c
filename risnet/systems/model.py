"""The seam between the solvers and the kinds of system.

The surface decides what each receiver hears from each sender: `received`, `[..., K, J]`. The system's model turns
that into the gains of K streams, `[..., K, K]`, with the desired ones on the diagonal. All rates follow from those.
"""

from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from risnet.support.modes import traced
from risnet.systems.paths import Paths


class SystemModel:
    """K pairs, whose gains are what is received. They have no precoder, so that argument is always None.

    Another system overrides `gains` and `carry_back`. One that has a precoder also overrides the last four.
    """

    name = "pairs"  # for messages

    def gains(self, received: Tensor, precoder: Any) -> Tensor:
        """The streams' gains. They must be linear in `received`, which may have one more axis after the batch."""
        return received

    def carry_back(self, slopes: Tensor, precoder: Any) -> Tensor:
        """The transpose of `gains`: sum(slopes * gains(x)) = sum(carry_back(slopes) * x) for every x."""
        return slopes

    def desired(self, paths: Paths) -> Tensor:
        """A link that each receiver wants to be strong, `[..., K, N]`."""
        return paths.desired()

    def strongest(self, paths: Paths, direct: Tensor) -> Tensor:
        """`[..., K]`: about the amplitude that each receiver could get alone, with all its reflections in phase."""
        return paths.desired().abs().sum(-1) + direct.diagonal(dim1=-2, dim2=-1).abs()

    def leakage(self, by_link: Tensor) -> Tensor:
        """`[..., K]`: the interference that an error of power `by_link`, `[..., K, J]`, causes at each receiver."""
        return cross_only(by_link).sum(-1)

    def initial_precoder(self, received: Tensor) -> Tensor:
        """A good precoder, `[B, J, K]`, in closed form."""
        raise NotImplementedError

    def move(self, precoder: Tensor, step: Tensor) -> Tensor:
        """The precoder after a real `step`, `[B, 2 J K]`."""
        raise NotImplementedError

    def jacobian(self, received: Tensor, precoder: Tensor) -> Tensor:
        """`[B, 2 J K, K K]`: the derivative of the gains in that step."""
        raise NotImplementedError

    def bend(self, gains: Tensor, slopes: Tensor) -> Tensor:
        """`[B, 1]`: minus the second derivative of Re sum(slopes * gains) along that step."""
        raise NotImplementedError

    @property
    def has_precoder(self) -> bool:
        """Whether a point holds a precoder after the surface's setting."""
        return type(self).initial_precoder is not SystemModel.initial_precoder


PAIRS = SystemModel()


def own_links(like: Tensor) -> Tensor:
    """The mask `[K, K]` of the desired links, where K is the last size of `like`."""
    return (_diagonal.__wrapped__ if traced() else _diagonal)(like.shape[-1], like.device)


@lru_cache(maxsize=64)
def _diagonal(size: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
        return torch.eye(size, dtype=torch.bool, device=device)


def cross_only(by_link: Tensor) -> Tensor:
    """A quantity `[..., K, K]` for each link, with zeros in place of the desired links'."""
    return by_link.masked_fill(own_links(by_link), 0)
