"""The main jobs on a GPU, with and without its graphs, beside one thread of the CPU and a batched Adam."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import lightning
import torch
from hydra import compose, initialize_config_module
from torch import Tensor

import risnet
from benchmarks.common import FAIR, PAPER, SEED, in_turns
from risnet.experiments.schemes import build_pipeline
from risnet.experiments.tables import markdown
from risnet.runner.loop import block
from risnet.support.devices import CPU, wait_for
from risnet.systems.links import Links
from risnet.training import ChannelData, Learner
from risnet.training.callbacks import quieten_lightning

BATCHES, TRAINING_BATCHES = (1, 1024), (16, 1024)
JOBS: dict[str, tuple[Callable[[Any], Any], Any, Callable[..., Tensor]]] = {
    "`null_interference`": (risnet.null_interference, PAPER, risnet.sum_rate),
    "`maximize_sum_rate`, `fast`": (partial(risnet.maximize_sum_rate, effort="fast"), PAPER, risnet.sum_rate),
    "`maximize_sum_rate`": (risnet.maximize_sum_rate, PAPER, risnet.sum_rate),
    "`maximize_min_rate`": (risnet.maximize_min_rate, FAIR, risnet.min_rate),
    "the reference downlink": (risnet.maximize_sum_rate, risnet.DownlinkScenario(), risnet.sum_rate),
}
QUIET: dict[str, Any] = dict.fromkeys(
    ["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False
)
ADAM_STEPS, TRAINING_STEPS = 300, 10
HEADER = ["job", "batch", "CPU, ms", "GPU without graphs", "GPU", "busy", "CPU's rate", "GPU's", "Adam, ms", "its rate"]


def gpu(device: torch.device | None = None) -> None:
    """Times are for the whole batch, after the graphs have been recorded."""
    if device is None and not torch.cuda.is_available():
        print("This part needs a CUDA device, and there is none.")
        return
    device = device or torch.device("cuda")
    lines = [[name, *_solving(*job, batch, device)] for name, job in JOBS.items() for batch in BATCHES]
    lines += [["a step of the default run", *_training(batch, device)] for batch in TRAINING_BATCHES]
    print(markdown(HEADER, lines))


def _solving(solve: Any, scenario: Any, metric: Any, batch: int, device: torch.device) -> list[str]:
    home = scenario.sample(batch, SEED)
    there, peer = home.to(device), partial(adam, is_fair=metric is risnet.min_rate)
    times = _times(partial(solve, home), partial(solve, there), device)
    rates = [f"{metric(x, method(x)).mean():.2f}" for method, x in ((solve, home), (solve, there), (peer, there))]
    return [str(batch), *times, *rates[:2], f"{_milliseconds(partial(peer, there), device):.1f}", rates[2]]


def _training(batch: int, device: torch.device) -> list[str]:
    """Whole steps of Lightning's loop, with the drawing of the channels and the optimizer."""
    quieten_lightning()
    with initialize_config_module("risnet.conf", version_base="1.3"):
        learner = Learner(build_pipeline(compose("train").model))
    data = ChannelData(PAPER, batch, TRAINING_STEPS)
    once: dict[str, Any] = {"devices": 1, "max_epochs": 1, "limit_val_batches": 0, "gradient_clip_val": 0.5}

    def fit(accelerator: str) -> None:
        lightning.Trainer(accelerator=accelerator, **once, **QUIET).fit(learner, data)

    return [str(batch), *_times(partial(fit, "cpu"), partial(fit, device.type), device, TRAINING_STEPS), *[""] * 4]


def _times(on_the_cpu: Callable[[], Any], there: Callable[[], Any], device: torch.device, calls: int = 1) -> list[str]:
    """On the CPU, on the device without graphs and with them, and the share of the last in which it is busy."""
    with mock.patch.dict(os.environ, RISNET_CUDA_GRAPHS="0"):
        times = [_milliseconds(on_the_cpu, CPU), _milliseconds(there, device)]
    times.append(_milliseconds(there, device))
    with torch.profiler.profile() as profile:
        there()
        wait_for(device)
    kernels = (event for event in profile.events() or () if event.device_type.name == "CUDA")
    busy = sum(event.time_range.elapsed_us() for event in kernels) / 1e3
    return [*(f"{time / calls:.1f}" for time in times), f"{busy / times[-1]:.0%}"]


def _milliseconds(function: Callable[[], Any], device: torch.device) -> float:
    def whole() -> None:
        function()
        wait_for(device)

    whole()
    return in_turns(whole)[0]


def adam(channel: Any, is_fair: bool) -> risnet.Solution:
    """Adam on the phases and any precoder, with a noise that falls to the true one. It gets a graph too.

    Its first noise and its step are the best of a grid of 18, on other channels of these three kinds.
    """
    links = replace(channel.links(), origin=None)
    v, precoder = links.split(_adam_steps(links, links.point(torch.ones_like(channel.rx[:, 0])), is_fair))
    return risnet.Solution(v, precoder=None if precoder is None else links.model.at_power(precoder, channel.power))


@block
def _adam_steps(links: Links, point: Tensor, is_fair: bool) -> Tensor:
    mean = square = torch.zeros_like(links.influence(point))
    first_noise = 1 + links.strongest().square().mean(-1, keepdim=True) / (5 * links.users)
    for step in range(1, ADAM_STEPS + 1):
        left = 1 - step / ADAM_STEPS
        rates, gradient_of = links.with_noise(first_noise ** max(2 * left - 1, 0)).linearize(point)
        gradient = gradient_of((-rates / (0.05 + left)).softmax(-1) if is_fair else links.weights)
        mean, square = mean.lerp(gradient, 0.1), square.lerp(gradient.square(), 0.01)
        direction = (mean / (1 - 0.9**step)) / ((square / (1 - 0.99**step)).sqrt() + 1e-12)
        lengths = (0.8 * left + 0.003) * (links.influence(point) * links.elements).rsqrt()
        point = links.move(point, lengths * direction)
    return links.nearest(point)
