"""An element's K x J cascaded paths are the product rx tx^T of its two hops, and so have rank one."""

from torch import Tensor

from risnet.support.phasors import squared


def rank_one(paths: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """The hops whose product best fits `paths`, `[B, K, J, N]`, by power iteration for all elements at once.

    They are tx, `[B, 1, J, N]`, and rx, `[B, K, 1, N]`. Each element's rx has a mean power of 1.
    """
    tx = paths.take_along_dim(squared(paths).sum(2, keepdim=True).argmax(1, keepdim=True), 1)
    for _ in range(rounds):
        rx = (paths * tx.conj()).sum(2, keepdim=True)
        rx = rx * (squared(rx).mean(1, keepdim=True) + 1e-30).rsqrt()
        tx = (paths * rx.conj()).mean(1, keepdim=True)
    return tx, rx
