"""Replay a loss together with its backward pass, as one graph."""

from collections.abc import Callable
from functools import cache, wraps
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from risnet.runner.arguments import Arguments
from risnet.runner.cache import cache_of, device_to_replay_on, taken_apart


def replayed_loss(function: Callable[..., Tensor], *values: Any) -> Tensor:
    """`function(*values)`, a single number, with its first derivative in each of their tensors that requires one.

    The batch is not padded, so samples may influence one another. Where no graph serves, the function runs plainly.
    """
    device = device_to_replay_on(values) if torch.is_grad_enabled() else None
    if device is None or (arguments := taken_apart(function, values, has_a_batch=False)) is None:
        return function(*values)
    wanted = [tensor.requires_grad for tensor in arguments.tensors]
    answer = cache_of(device).replay(_with_gradients(function), Arguments((wanted, values), has_a_batch=False), None)
    if answer is None:
        return function(*values)
    loss, gradients = answer
    is_used = [gradient is not None for gradient in gradients]
    variables = compress(compress(arguments.tensors, wanted), is_used)
    attached: Tensor = _KnownGradients.apply(loss, list(compress(gradients, is_used)), *variables)
    return attached


@cache  # a graph's key holds the function
def _with_gradients(function: Callable[..., Tensor]) -> Callable[..., Any]:
    @wraps(function)
    def both_passes(wanted: list[bool], values: tuple[Any, ...]) -> tuple[Tensor, tuple[Tensor | None, ...]]:
        arguments = Arguments(values, has_a_batch=False)
        leaves = [x.detach().requires_grad_(is_wanted) for x, is_wanted in zip(arguments.tensors, wanted, strict=True)]
        with torch.enable_grad():
            loss = function(*arguments.with_tensors(leaves)[0])
        return loss.detach(), torch.autograd.grad(loss, list(compress(leaves, wanted)), allow_unused=True)

    return both_passes


class _KnownGradients(torch.autograd.Function):
    """Hands the gradients to autograd, so that accumulation, loss scaling and DDP work as they always do."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradients: list[Tensor], *variables: Tensor) -> Tensor:
        ctx.gradients = [gradient.to(x.device) for gradient, x in zip(gradients, variables, strict=True)]
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, on_loss: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("a replayed training step has no second derivative; set RISNET_CUDA_GRAPHS=0 for one")
        return None, None, *(gradient * on_loss.to(gradient.device) for gradient in ctx.gradients)
