"""Check a caller's initial point, and lay it out as one row for each setting."""

from typing import Any

from torch import Tensor

from risnet.metrics import as_answer, check_coefficients
from risnet.solution import Solution
from risnet.support.arrays import as_tensor, broadcasts, coefficients, require_finite
from risnet.support.grouping import Grouping
from risnet.systems.system import System

OWN_AXES = {"v": 1, "scattering": 3, "transmission": 1}  # the parts of a setting, and their axes beyond the batch


def flat_start(channel: System, answer: Any, groups: Grouping) -> Solution:
    """The precoder, if there is one, comes back as a point holds it."""
    answer = as_answer(channel, answer)
    given: Any = {name: getattr(answer, name, None) for name in OWN_AXES} | {"v": coefficients(answer)}
    check_coefficients(channel, given["v"])
    parts: Any = {name: _one_each(name, part, channel, groups) for name, part in given.items() if part is not None}
    return Solution(precoder=_precoder(channel, answer, groups), **parts)


def _one_each(name: str, part: Tensor, channel: System, groups: Grouping) -> Tensor:
    """`[B, ...]`. Along the shared axes, a part must not vary."""
    batch = part.shape[: -OWN_AXES[name]]
    own = part.shape[-OWN_AXES[name] :]
    part = part.to(channel.device, channel.dtype)
    require_finite(name, part, len(batch))
    wanted = [*groups.settings, *own]
    if broadcasts(batch, groups.settings):
        return part.broadcast_to(wanted).reshape(-1, *own)
    if not broadcasts(batch, groups.shape):
        raise ValueError(f"{name} has the shape {list(part.shape)}, more than one start for each of {wanted}")
    copies = groups.grouped(part.expand(*groups.shape, *own))
    if not (copies == copies[:, :1]).all():
        raise ValueError(f"with shared=, the start's {name} must have the shape {wanted}, got {list(part.shape)}")
    return copies[:, 0]


def _precoder(channel: System, answer: Any, groups: Grouping) -> Tensor | None:
    if getattr(answer, "precoder", None) is None:
        return None
    sizes = getattr(channel, "precoder_sizes", {"J": channel.senders, "K": channel.streams})
    precoder, shape = as_tensor("precoder", answer.precoder), (*channel.batch_shape, *sizes.values())
    if precoder.shape[-len(sizes) :] != shape[-len(sizes) :] or not broadcasts(precoder.shape, shape):
        raise ValueError(f"the start's precoder must have the shape {list(shape)}, got {list(precoder.shape)}")
    require_finite("precoder", precoder, precoder.ndim - len(sizes))
    precoder = precoder.to(channel.device, channel.dtype).broadcast_to(shape)
    return groups.rows(channel.model.from_caller(precoder, channel.power))
