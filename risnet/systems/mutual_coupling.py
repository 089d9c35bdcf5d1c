"""A channel's mutual coupling: its checks, and how it follows the channel's batch and a real surface's controls."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from risnet.support import lu
from risnet.support.arrays import Array, as_tensor, broadcasts, complex_dtype, require_finite
from risnet.support.batching import Common
from risnet.support.checks import number
from risnet.support.errors import warn
from risnet.support.limits import check_coupled
from risnet.support.modes import traced
from risnet.surfaces.coupled_hops import CoupledHops, returned_waves
from risnet.surfaces.paths import Hops

MOST_NORM = 1.001  # that the errors of a measured passive S explain
MENDABLE_NORM = 1.005  # and those of a field solver's export
LEAST_OHMS = 2.0  # an entry of this size is no scattering parameter


def coupling_from_impedances(impedances: Array, ohms: float = 50.0) -> Tensor:
    """S = (Z - ohms I) inv(Z + ohms I), for the elements' self and mutual impedances Z, `[..., N, N]`, in ohms.

    `ohms` is the reference impedance, to which the loads' reflection coefficients v refer too.

    >>> coupling_from_impedances([[150.0]]).real.tolist()
    [[0.5]]
    """
    matrix = as_tensor("impedances", impedances)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"impedances must have the shape [..., N, N], got {list(matrix.shape)}")
    require_finite("impedances", matrix, matrix.ndim - 2)
    matrix = matrix.to(complex_dtype(matrix))
    reference = number("ohms", ohms, 1e-9) * torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return lu.solve(matrix + reference, matrix - reference)


def checked_coupling(coupling: Array, batch: Sequence[int], elements: int, like: Tensor) -> Tensor:
    """A passive S with the dtype and device of `like`: `[N, N]` if all samples share it, or else `[*batch, N, N]`."""
    if isinstance(coupling, str):
        raise ValueError(
            f"mutual_coupling={coupling!r} is no matrix. A scenario takes 'dipoles', and load_channel a name or a file"
        )
    matrix, wanted = as_tensor("mutual_coupling", coupling), [*batch, elements, elements]
    if list(matrix.shape[-2:]) != wanted[-2:] or not broadcasts(matrix.shape, wanted):
        raise ValueError(
            f"mutual_coupling must have the shape [..., N, N] = {wanted}, with a port for each element; "
            f"got {list(matrix.shape)}"
        )
    check_coupled(elements)
    matrix = _without_repeats(matrix, 0)
    matrix = matrix.reshape(elements, elements) if matrix.shape[:-2].numel() == 1 else matrix
    require_finite("mutual_coupling", matrix, matrix.ndim - 2)
    matrix = matrix.to(like)
    if not (traced() or matrix.is_meta):
        matrix = _passive(matrix)
    return matrix if matrix.ndim == 2 else matrix.expand(wanted)


def _passive(matrix: Tensor) -> Tensor:
    """A Cholesky factorization tells whether S is passive, at a small part of the cost of its singular values."""
    room = MOST_NORM**2 * torch.eye(matrix.shape[-1], device=matrix.device) - matrix.detach().mH @ matrix.detach()
    if not (failed := torch.linalg.cholesky_ex(room).info > 0).any():
        return matrix
    norms = torch.linalg.matrix_norm(matrix, 2, keepdim=True)
    if (norm := float(norms.detach().max())) <= MENDABLE_NORM:
        warn(f"mutual_coupling has a singular value of {norm:.4g}, so it is scaled down to be passive")
        return matrix / norms.clamp_min(1)
    first = matrix.detach()[failed][0]
    largest = float(first.abs().max())
    if largest > LEAST_OHMS and not first.imag.any() and (first.real <= 0).all():
        raise ValueError("mutual_coupling looks like magnitudes in dB; it must hold complex scattering parameters")
    if largest > LEAST_OHMS:
        raise ValueError(
            f"mutual_coupling has entries of up to {largest:.3g}, so these look like impedances in ohms. It takes "
            "the scattering matrix S = (Z - 50 I) inv(Z + 50 I), which risnet.coupling_from_impedances(Z) gives"
        )
    raise ValueError(
        f"mutual_coupling is not passive: its largest singular value is {norm:.4g}"
        ", where a passive surface has at most 1. It must be the scattering matrix among the elements' ports"
    )


def _without_repeats(matrix: Tensor, first_axis: int) -> Tensor:
    """With the size 1 along each batch axis, from the first one given, along which it is only a repeated view."""
    for axis in range(first_axis, 0 if traced() else matrix.ndim - 2):
        matrix = matrix.narrow(axis, 0, 1) if matrix.stride(axis) == 0 and matrix.shape[axis] else matrix
    return matrix


def common_coupling(matrices: Sequence[Tensor | None]) -> Tensor | None:
    """The one S `[N, N]` that all of several channels have, if there is such a one."""
    first = matrices[0]
    if first is None or first.ndim > 2:
        return None

    def is_the_same(other: Tensor | None) -> bool:
        if other is None or other.requires_grad or first.requires_grad or traced() or first.is_meta:
            return other is first
        return other is first or (other.dtype == first.dtype and torch.equal(other, first))

    return first if all(map(is_the_same, matrices)) else None


def coupled_paths(hops: Hops, coupling: Tensor, wiring: Sequence[int] | None) -> Any:
    """As solvers take them."""
    matrix = Common(coupling.contiguous()) if coupling.ndim == 2 else _without_repeats(coupling, 1)
    if wiring is None:
        return CoupledHops(hops, matrix)
    return CoupledHops(hops, matrix, Common(torch.tensor(wiring, device=coupling.device)), max(wiring) + 1)


def centred(tx: Tensor, rx: Tensor, coupling: Tensor, centre: Tensor, dims: int) -> tuple[Tensor, Tensor, Tensor]:
    """The hops and the coupling that the difference v - centre sees. The hops have `dims` batch axes."""
    returned = returned_waves(_without_repeats(coupling, 0), centre.unsqueeze(0))

    def with_echoes(hop: Tensor, matrix: Tensor) -> Tensor:
        return hop + ((hop * centre).flatten(dims, -2) @ matrix).view(hop.shape)

    return with_echoes(tx, returned.mT), with_echoes(rx, returned), returned.expand_as(coupling)
