"""Complex vectors of unit modulus: projection, tangent space and retraction."""

import torch
from torch import Tensor

_NUDGE = torch.tensor(1e-30, dtype=torch.complex64, device="cpu")  # a Python number would be wrapped anew each time


def project(z: Tensor) -> Tensor:
    """The nearest unit-modulus vector, z / |z|. Entries at zero, where any phase is nearest, become 1."""
    if z.requires_grad:
        return torch.where(z.abs() > torch.finfo(z.dtype).eps ** 2, z, 1).sgn()  # the gradient is 1 / |z|
    return z.add(_NUDGE).sgn_()


def tangent(v: Tensor, z: Tensor) -> Tensor:
    """The part of z that is tangent to the unit circles at v. It also transports a direction to v."""
    return z - (z * v.conj()).real * v


def retraction(v: Tensor, step: Tensor) -> Tensor:
    """The point reached from v by a tangent step."""
    return project(v + step)


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase)."""
    return torch.complex(phase.cos(), phase.sin())


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of complex vectors, over the last axis."""
    return (a * b.conj()).real.sum(-1)


def squared(z: Tensor) -> Tensor:
    """|z|^2, which unlike `abs` is smooth at zero."""
    return (z * z.conj()).real


def straight_through(v: Tensor) -> Tensor:
    """Ones that turn as v turns: a factor that hands a product's gradient on to v, phase for phase."""
    return 1 + (v - v.detach()) * v.detach().conj()


def to_unit_modulus(v: Tensor) -> Tensor:
    """`project`, except that what is of unit modulus already keeps its bits, and so its rates."""
    if v.requires_grad:
        return project(v)
    return torch.where((squared(v) - 1).abs() < 8 * torch.finfo(v.dtype).eps, v, project(v))


def complex_pairs(numbers: Tensor) -> Tensor:
    """Real `[..., 2 X]` as complex `[..., X]`. A last number without a partner is left out."""
    return torch.complex(numbers[..., :-1:2], numbers[..., 1::2])


def one_in_place_of_zero(z: Tensor) -> Tensor:
    """Zero has no phase, and so no gradient. A network whose last layer starts at zero would never leave it."""
    return z + (z.detach().abs() < 1e-12)
