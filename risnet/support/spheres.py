"""Complex vectors of norm 1, along the last axis."""

from torch import Tensor

from risnet.support.phasors import squared


def on_spheres(vectors: Tensor) -> Tensor:
    """Each vector at norm 1."""
    return vectors * (squared(vectors).sum(-1, keepdim=True) + 1e-36).rsqrt()


def along_spheres(points: Tensor, changes: Tensor) -> Tensor:
    """The part of each change that keeps its point's norm."""
    return changes - points * (changes * points.conj()).real.sum(-1, keepdim=True)
