"""Parts of a graph whose first derivative is known in closed form. A higher one is refused, and never wrong."""

from collections.abc import Callable, Iterable
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from risnet.support.internals import in_forward_mode, inside_vmap
from risnet.support.precision import exact_products

INSTEAD = "torch.autograd.grad and torch.autograd.functional.jvp, vjp and jacobian give its first derivative"


def first_order(change: Callable[[Tensor], Tensor], x: Tensor, what: str) -> Tensor:
    """Zero, with the derivative `change` in x. That is a linear map which is its own adjoint, and may use no autograd.

    `what` names the result, in the error that a second derivative raises.
    """
    return cast(Tensor, _FirstOrder.apply(x, change, what))


def refuse_tangents(what: str, tensors: Iterable[Any]) -> None:
    """For work that would drop the tangents of torch's forward mode without a word."""
    if in_forward_mode() and any(
        isinstance(x, Tensor) and forward_ad.unpack_dual(x).tangent is not None for x in tensors
    ):
        raise NotImplementedError(f"{what} has no derivative in forward mode; {INSTEAD}")


def refuse_transforms(what: str) -> None:
    """For a search, which reads its results as it goes."""
    if inside_vmap():
        raise NotImplementedError(f"{what} cannot run under torch.func or torch.vmap; {INSTEAD}")


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, change: Callable[[Tensor], Tensor], what: str) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.change, ctx.what = inputs
        ctx.save_for_backward(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        """A product with the Jacobian differentiates this in the `gradient` alone, and so does not meet the refusal."""
        changed = _Linear.apply(gradient, ctx.change)
        if torch.is_grad_enabled():
            changed = changed + _Refusal.apply(*ctx.saved_tensors, ctx.what)
        return changed, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        raise NotImplementedError(f"{ctx.what} has no derivative in forward mode; {INSTEAD}")


class _Linear(torch.autograd.Function):
    @staticmethod
    @exact_products()
    def forward(x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        with torch.autograd.set_detect_anomaly(False):  # it cannot follow batched products with a Hessian
            return change(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.change = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Linear.apply(gradient, ctx.change), None

    @staticmethod
    def vmap(info: Any, axes: tuple[int, None], x: Tensor, change: Callable[[Tensor], Tensor]) -> tuple[Tensor, int]:
        return torch.stack([_Linear.apply(each, change) for each in x.unbind(axes[0])]), 0


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, what: str) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.what = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise NotImplementedError(f"{ctx.what} has no second derivative; {INSTEAD}")
