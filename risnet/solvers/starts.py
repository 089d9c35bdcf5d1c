"""Check a caller's initial point, and lay it out as one row for each sample."""

from typing import Any

from torch import Tensor

from risnet.metrics import as_answer, check_coefficients
from risnet.solvers.solution import Solution
from risnet.support.arrays import as_tensor, broadcasts, coefficients, require_finite
from risnet.systems.downlink import normalized
from risnet.systems.system import System

OWN_AXES = {"scattering": 3, "transmission": 1}  # the other parts of a setting, and their axes beyond the batch


def flat_start(channel: System, answer: Any) -> Solution:
    """The precoder, if there is one, comes back at norm 1. More power never lowers a rate."""
    answer = as_answer(channel, answer)
    v, shape = coefficients(answer), channel.batch_shape[:1] if channel.shares else channel.batch_shape
    if not channel.shares:
        check_coefficients(channel, v)
    elif v.shape[-1:] != (channel.elements,):
        raise ValueError(f"v must have N = {channel.elements} entries, got the shape {list(v.shape)}")

    def flat(name: str, part: Tensor, axes: int) -> Tensor:
        part, wanted = part.to(channel.device, channel.dtype), (*shape, *part.shape[-axes:])
        require_finite(name, part, part.ndim - axes)
        if not broadcasts(part.shape, wanted):
            raise ValueError(f"{name} has the shape {list(part.shape)}, more than one start for each of {list(wanted)}")
        return part.broadcast_to(wanted).reshape(-1, *part.shape[-axes:])

    others = {name: getattr(answer, name, None) for name in OWN_AXES}
    parts: Any = {name: flat(name, part, OWN_AXES[name]) for name, part in others.items() if part is not None}
    return Solution(flat("v", v, 1), precoder=_precoder(channel, answer), **parts)


def _precoder(channel: System, answer: Any) -> Tensor | None:
    if getattr(answer, "precoder", None) is None:
        return None
    precoder, shape = as_tensor("precoder", answer.precoder), (*channel.batch_shape, channel.senders, channel.streams)
    if precoder.shape[-2:] != shape[-2:] or not broadcasts(precoder.shape, shape):
        raise ValueError(f"the start's precoder must have the shape {list(shape)}, got {list(precoder.shape)}")
    require_finite("precoder", precoder, precoder.ndim - 2)
    precoder = normalized(precoder.to(channel.device, channel.dtype)).broadcast_to(shape)
    return precoder if channel.shares else precoder.reshape(-1, *shape[-2:])
