"""The learning rate's schedule, and how any optimizer and scheduler are put together for Lightning."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from risnet.support.checks import number


def warm_cosine(optimizer: Optimizer, total_steps: float, warm_up: float = 0.03) -> LRScheduler:
    """A rate that rises over the share `warm_up` of the steps, and falls to zero along half a cosine."""
    total, rise = max(1.0, total_steps), number("warm_up", warm_up, 0, 1) * max(1.0, total_steps) + 1

    def factor(step: int) -> float:
        return min(1.0, (step + 1) / rise) * (1 + math.cos(math.pi * min(step / total, 1))) / 2

    return LambdaLR(optimizer, factor)


def with_defaults(build: Callable[..., Any], *arguments: Any, **defaults: Any) -> Any:
    """Call `build`, a class or a `partial` of one, with those of the `defaults` that it takes and has not fixed."""
    takes, fixed = inspect.signature(build).parameters, getattr(build, "keywords", {})
    return build(*arguments, **{name: value for name, value in defaults.items() if name in takes and name not in fixed})


def schedule(build: Callable[..., LRScheduler], optimizer: Optimizer, steps: float, interval: str) -> dict[str, Any]:
    """Lightning's description of a scheduler. One that waits for a plateau watches the validation objective."""
    takes = inspect.signature(build).parameters
    if steps < 0 or math.isinf(steps):
        if "total_steps" in takes:
            raise ValueError("the learning rate's schedule needs an end: set max_epochs or max_steps, or no scheduler")
        steps = 1
    plateau = {"mode": "max"} if "patience" in takes else {}
    scheduler = with_defaults(build, optimizer, total_steps=int(steps), T_max=int(steps), **plateau)
    if isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler, "interval": "epoch", "monitor": "val/objective"}
    return {"scheduler": scheduler, "interval": interval}
